// Stands in for a dynamic loader. It forks at once, and exits with the errno of its child's open.
#include <sys/syscall.h>

static long call(long number, long first, long second) {
    register long fourth __asm__("r10") = 0;
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(0), "r"(fourth) : "rcx", "r11", "memory");
    return number;
}

void _start(void) {
    // Older kernels need a loader to have a writable segment.
    static int status = 1;
    if (call(SYS_fork, 0, 0) == 0) {
        long opened = call(SYS_open, (long)"/dev/null", 0);
        call(SYS_exit, opened < 0 ? -opened : 0, 0);
    }
    call(SYS_wait4, -1, (long)&status);
    call(SYS_exit, status >> 8, 0);
}
