/* Floods what sessions share: the ring of denials, the daemon's socket, and the relay. */
#include <arpa/inet.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static void deny(void) {
    for (;;) open("../outside/secret", O_RDONLY);
}

/* Keeps its latest connections open, and never reads an answer. */
static void call(void) {
    const char request[] = "GET /v1/why HTTP/1.1\r\nHost: drpd\r\n\r\n";
    struct sockaddr_un daemon = {AF_UNIX, "/run/drp/drpd.sock"};
    for (unsigned count = 0;; count++) {
        int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
        if (connect(connection, (struct sockaddr *)&daemon, sizeof daemon) == 0)
            send(connection, request, strlen(request), MSG_NOSIGNAL);
        dup2(connection, 100 + count % 800);
        close(connection);
        if (count == 3000) mkdir("flooding", 0700);
    }
}

static void ask(void) {
    const char question[] = "id\1\0\0\1\0\0\0\0\0\0\5flood\4test\0\0\1\0\1";
    struct sockaddr_in server = {AF_INET, htons(53), {inet_addr("192.0.2.53")}};
    int asker = socket(AF_INET, SOCK_DGRAM, 0);
    for (;;) sendto(asker, question, sizeof question - 1, 0, (struct sockaddr *)&server, sizeof server);
}

int main(void) {
    if (fork() == 0) deny();
    if (fork() == 0) ask();
    call();
}
