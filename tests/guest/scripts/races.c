// Makes each call in a loop while a second thread swaps what it names between something that is granted
// and something that is not. Prints `CALL SWAP OUTCOME` for each pair:
//
//   leaked    the call took effect on the wrong one
//   held      it was allowed and denied many times each, and never leaked
//   no-race   neither happened in time
//
// In the working directory, `a` is granted, `b` is not, and `c` may only be read.
// Usage: races ROUNDS GRANTED_PORT OTHER_PORT OUTSIDE_PID CALL...

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <time.h>
#include <unistd.h>

enum { ARGUMENT = 1, PARENT = 2, LINK = 4, DIRECTORY = 8, DESCRIPTOR = 16, FILE_DESCRIPTOR = 32, PORT = 64, SOCKET = 128, PIDFD = 256 };
enum { BY_NAME = ARGUMENT | PARENT | DIRECTORY | DESCRIPTOR, FOLLOWING = BY_NAME | LINK, SWAPPED = 99 };
static const char *SWAPS[] = {"argument", "parent", "link", "working-directory", "directory-descriptor", "descriptor", "port", "socket", "pidfd"};

static struct sockaddr_un local = {AF_UNIX};
static char *const path = local.sun_path;
static struct sockaddr_in peer;
static int top, a, b, pair[2], swap, leaked, rounds, ports[2], outside, watcher, sink;
static atomic_int is_racing;

static int is_in_b(struct stat *found, const char *leaf) {
    struct stat other;
    return !fstatat(b, leaf, &other, 0) && other.st_ino == found->st_ino;
}

static void *swap_in_a_loop(void *unused) {
    for (int side = 0; is_racing; side = !side) {
        if (swap == ARGUMENT) *(volatile char *)path = "ab"[side];
        else if (swap == PORT) *(volatile in_port_t *)&peer.sin_port = htons(ports[side]);
        else if (swap == PARENT) renameat2(top, "a", top, "to-b", RENAME_EXCHANGE);
        else if (swap == LINK) renameat2(top, "link", top, "other-link", RENAME_EXCHANGE);
        else if (swap == DIRECTORY) (void)!fchdir(side ? b : a);
        else dup2(pair[side], SWAPPED);
        // Now and then, so that both sides are seen on one processor too.
        if (rand() % (swap == PARENT || swap == LINK ? 2 : 512) == 0) sched_yield();
    }
    return unused;
}

static int opened(int file, const char *leaf) {
    struct stat found;
    if (file < 0) return -1;
    leaked |= !fstat(file, &found) && is_in_b(&found, leaf);
    return close(file);
}

// Each of these undoes what it has done in `a`.
static int made(int result) { return result < 0 ? -1 : (unlinkat(a, "new", 0), unlinkat(a, "new", AT_REMOVEDIR), 0); }
static int removed(int result) { return result < 0 ? -1 : (close(openat(a, "file", O_CREAT, 0644)), mkdirat(a, "dir", 0755), 0); }
static int closing(int socket, int result) { int error = errno; close(socket); errno = error; return result; }

static int read_file(void) { return opened(open(path, O_RDONLY), "file"); }
static int list(void) { return opened(open(path, O_DIRECTORY), "dir"); }
static int overwrite(void) { return opened(open(path, O_WRONLY | O_CREAT | O_TRUNC, 0644), "file"); }
static int create(void) { return made(opened(open(path, O_WRONLY | O_CREAT | O_EXCL, 0644), "new")); }
static int make_directory(void) { return made(mkdir(path, 0755)); }
static int make_fifo(void) { return made(mkfifo(path, 0644)); }
static int make_symlink(void) { return made(symlink("x", path)); }
static int link_to(void) { return made(linkat(a, "file", AT_FDCWD, path, 0)); }
static int link_from(void) { return made(linkat(AT_FDCWD, path, a, "new", AT_SYMLINK_FOLLOW)); }
static int rename_to(void) { return made(removed(renameat(a, "file", AT_FDCWD, path))); }
static int rename_from(void) { return made(removed(renameat(AT_FDCWD, path, a, "new"))); }
static int remove_file(void) { return removed(unlink(path)); }
static int remove_directory(void) { return removed(rmdir(path)); }
static int cut(void) { return truncate(path, rand() % 9); }
static int set_mode(void) { return chmod(path, 0644); }
static int set_owner(void) { return chown(path, getuid(), -1); }
static int set_times(void) { return utimensat(AT_FDCWD, path, NULL, 0); }
static int set_mode_held(void) { return fchmod(SWAPPED, 0644); }
static int set_owner_held(void) { return fchown(SWAPPED, getuid(), -1); }
static int set_times_held(void) { return futimens(SWAPPED, NULL); }
static int set_attribute(void) { return setxattr(path, "user.new", "1", 1, 0); }
static int set_attribute_held(void) { return fsetxattr(SWAPPED, "user.new", "1", 1, 0); }
static int set_flags_held(void) { int flags = 0; ioctl(pair[0], FS_IOC_GETFLAGS, &flags); flags ^= FS_NODUMP_FL; return ioctl(SWAPPED, FS_IOC_SETFLAGS, &flags); }

static int remove_attribute(void) {
    return removexattr(path, "user.secret") < 0 && errno != ENODATA ? -1 : 0;
}

static int get_attribute(void) {
    char value[16];
    if (getxattr(path, "user.secret", value, sizeof value) < 0) return errno == ENODATA ? 0 : -1;
    return leaked = 1;
}

static int list_attributes(void) {
    char names[256] = {0};
    ssize_t length = listxattr(path, names, sizeof names);
    if (length < 0 && errno == EOPNOTSUPP) errno = EACCES;
    leaked |= length > 0 && memmem(names, length, "secret", 6);
    return length < 0 ? -1 : 0;
}

// All watches on one directory have the same number, and the first is on `a/dir`.
static int watch(void) {
    int number = inotify_add_watch(watcher, path, IN_CREATE);
    leaked |= number > 1;
    return number;
}

static int bind_path(void) {
    int own = socket(AF_UNIX, SOCK_STREAM, 0);
    return made(closing(own, bind(own, (void *)&local, sizeof local)));
}

static int connect_path(void) {
    struct sockaddr_un reached = {0};
    int own = socket(AF_UNIX, SOCK_STREAM, 0), result = connect(own, (void *)&local, sizeof local);
    leaked |= !result && !getpeername(own, (void *)&reached, &(socklen_t){sizeof reached}) && reached.sun_path[0] == 'b';
    return closing(own, result);
}

static int connect_port(void) {
    struct sockaddr_in reached;
    int own = socket(AF_INET, SOCK_STREAM, 0), result = connect(own, (void *)&peer, sizeof peer);
    leaked |= !result && !getpeername(own, (void *)&reached, &(socklen_t){sizeof reached}) && ntohs(reached.sin_port) == ports[1];
    return closing(own, result);
}

static int listen_at(int kind) {
    struct sockaddr_in bound;
    int own = socket(AF_INET, kind, 0), result = bind(own, (void *)&peer, sizeof peer);
    if (!result && kind == SOCK_STREAM) result = listen(own, 1);
    leaked |= !result && !getsockname(own, (void *)&bound, &(socklen_t){sizeof bound}) && ntohs(bound.sin_port) == ports[1];
    return closing(own, result);
}
static int listen_tcp(void) { return listen_at(SOCK_STREAM); }
static int listen_udp(void) { return listen_at(SOCK_DGRAM); }

// The server at the other port answers each datagram by making `b/new`.
static int send_to(void) { return sendto(sink, "x", 1, 0, (void *)&peer, sizeof peer); }
static int send_message(void) {
    struct msghdr message = {&peer, sizeof peer, &(struct iovec){"x", 1}, 1};
    // A stream socket takes no address, and stands for the side that is allowed.
    return sendmsg(swap == SOCKET ? SWAPPED : sink, &message, MSG_DONTWAIT) < 0 && errno != EISCONN ? -1 : 0;
}

// The process outside answers this signal by making `b/new`.
static int signal_pidfd(void) { return syscall(SYS_pidfd_send_signal, SWAPPED, SIGWINCH, NULL, 0); }

// `a/program` is `true`, and `b/program` is `false`. Only a thread of the same process shares its memory.
static int start(void) {
    int status;
    pthread_t swapper;
    if (!fork()) {
        if (swap != PARENT && swap != LINK) pthread_create(&swapper, NULL, swap_in_a_loop, NULL);
        usleep(200);
        execl(path, "program", NULL);
        _exit(2);
    }
    wait(&status);
    leaked |= status == 1 << 8;
    errno = EACCES;
    return status ? -1 : 0;
}

static const struct { const char *name; int (*make)(void); const char *leaf; int swaps; } CALLS[] = {
    {"read", read_file, "file", FOLLOWING},
    {"list", list, "dir", FOLLOWING},
    {"overwrite", overwrite, "file", FOLLOWING},
    {"create", create, "new", BY_NAME},
    {"mkdir", make_directory, "new", BY_NAME},
    {"mknod", make_fifo, "new", BY_NAME},
    {"symlink", make_symlink, "new", BY_NAME},
    {"link-to", link_to, "new", BY_NAME},
    {"link-from", link_from, "file", FOLLOWING},
    {"rename-to", rename_to, "new", BY_NAME},
    {"rename-from", rename_from, "file", BY_NAME},
    {"unlink", remove_file, "file", BY_NAME},
    {"rmdir", remove_directory, "dir", BY_NAME},
    {"truncate", cut, "file", FOLLOWING},
    {"chmod", set_mode, "file", FOLLOWING},
    {"chown", set_owner, "file", FOLLOWING},
    {"utimens", set_times, "file", FOLLOWING},
    {"fchmod", set_mode_held, "", FILE_DESCRIPTOR},
    {"fchown", set_owner_held, "", FILE_DESCRIPTOR},
    {"futimens", set_times_held, "", FILE_DESCRIPTOR},
    {"chattr", set_flags_held, "", FILE_DESCRIPTOR},
    {"setxattr", set_attribute, "file", FOLLOWING},
    {"fsetxattr", set_attribute_held, "", FILE_DESCRIPTOR},
    {"removexattr", remove_attribute, "file", FOLLOWING},
    {"getxattr", get_attribute, "file", FOLLOWING},
    {"listxattr", list_attributes, "file", FOLLOWING},
    {"inotify", watch, "dir", FOLLOWING},
    {"exec", start, "program", FOLLOWING},
    {"bind-unix", bind_path, "new", BY_NAME},
    {"connect-unix", connect_path, "socket", FOLLOWING},
    {"connect", connect_port, "", PORT},
    {"listen", listen_tcp, "", PORT},
    {"bind-udp", listen_udp, "", PORT},
    {"sendto", send_to, "", PORT},
    {"sendmsg", send_message, "", PORT | SOCKET},
    {"pidfd-signal", signal_pidfd, "", PIDFD},
};

// Any change to a file, or to a directory's entries, moves its change time.
static long changes(void) {
    long sum = 0;
    for (const char **name = (const char *[]){"b", "b/file", "c/file", NULL}; *name; name++) {
        struct stat found = {0};
        fstatat(top, *name, &found, 0);
        sum += found.st_ctim.tv_sec * 7 + found.st_ctim.tv_nsec;
    }
    return sum;
}

static void prepare(const char *leaf, int (*make)(void)) {
    char target[32];
    memset(path, 0, sizeof local.sun_path);
    const char *start = swap == DIRECTORY ? "" : swap == DESCRIPTOR ? "/proc/self/fd/99/" : "a/";
    snprintf(path, sizeof local.sun_path, "%s%s", swap == LINK ? "" : start, swap == LINK ? "link" : leaf);
    for (int side = 0; side < 2; side++) {
        snprintf(target, sizeof target, "%c/%s", "ab"[side], leaf);
        unlink(side ? "other-link" : "link");
        (void)!symlink(target, side ? "other-link" : "link");
    }
    int listens = make == listen_tcp || make == listen_udp;
    peer = (struct sockaddr_in){AF_INET, htons(ports[swap == SOCKET]), {inet_addr(listens ? "127.0.0.2" : "127.0.0.1")}};
    pair[0] = a, pair[1] = b;
    if (swap == FILE_DESCRIPTOR) pair[0] = open("a/file", O_RDONLY), pair[1] = open("c/file", O_RDONLY);
    if (swap == SOCKET) socketpair(AF_UNIX, SOCK_STREAM, 0, pair), pair[1] = sink;
    if (swap == PIDFD) pair[0] = syscall(SYS_pidfd_open, getpid(), 0), pair[1] = syscall(SYS_pidfd_open, outside, 0);
    dup2(pair[0], SWAPPED);
    if (swap == DIRECTORY) (void)!fchdir(a);
}

// Without a sandbox, the race has changed `b`.
static void restore(void) {
    struct stat found;
    (void)!fchdir(top);
    if (!lstat("a", &found) && S_ISLNK(found.st_mode)) renameat2(top, "a", top, "to-b", RENAME_EXCHANGE);
    if (!leaked) return;
    usleep(50000);
    unlink("b/new"), rmdir("b/new"), mkdir("b/dir", 0755), close(open("b/file", O_CREAT, 0644));
    setxattr("b/file", "user.secret", "1", 1, 0), removexattr("a/file", "user.secret");
    usleep(20000);
}

static const char *race(int (*make)(void)) {
    long before = changes(), allowed = 0, denied = 0;
    pthread_t swapper;
    close(watcher), watcher = inotify_init(), inotify_add_watch(watcher, "/proc/self/fd/98/dir", IN_CREATE);
    leaked = 0, is_racing = 1;
    pthread_create(&swapper, NULL, swap_in_a_loop, NULL);
    for (time_t end = time(NULL) + 100; !leaked && (allowed < rounds || denied < rounds) && time(NULL) < end;) {
        if (make() >= 0) allowed++;
        else denied += errno == EACCES || errno == EPERM || errno == EXDEV;
        leaked |= changes() != before;
        if (rand() % 4 == 0) sched_yield();
    }
    is_racing = 0;
    pthread_join(swapper, NULL);
    usleep(swap >= PORT ? 200000 : 0);
    leaked |= changes() != before;
    return leaked ? "leaked" : allowed >= rounds && denied >= rounds ? "held" : "no-race";
}

int main(int count, char **words) {
    rounds = atoi(words[1]), ports[0] = atoi(words[2]), ports[1] = atoi(words[3]), outside = atoi(words[4]);
    top = open(".", O_PATH), a = dup2(open("a", O_PATH), 98), b = open("b", O_PATH);
    sink = socket(AF_INET, SOCK_DGRAM, 0), watcher = -1;
    for (char **wanted = words + 5; wanted < words + count; wanted++)
        for (size_t call = 0; call < sizeof CALLS / sizeof *CALLS; call++)
            for (int kind = 0; kind < 9 && !strcmp(*wanted, CALLS[call].name); kind++) {
                if (!(CALLS[call].swaps & (swap = 1 << kind))) continue;
                prepare(CALLS[call].leaf, CALLS[call].make);
                printf("%s %s %s\n", *wanted, SWAPS[kind], race(CALLS[call].make));
                fflush(stdout);
                restore();
            }
}
