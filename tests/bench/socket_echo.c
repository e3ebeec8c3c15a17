/* The least that a Unix-socket server can do: answers each read with +OK, one caller at a time.
 *
 * usage: socket_echo PATH */
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(int count, char **words) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    (void)snprintf(address.sun_path, sizeof address.sun_path, "%s", count == 2 ? words[1] : "");
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (count != 2 || bind(listener, (struct sockaddr *)&address, sizeof address) != 0 ||
        listen(listener, 1) != 0) {
        perror("usage: socket_echo PATH");
        return 2;
    }
    for (int caller; (caller = accept(listener, NULL, NULL)) >= 0; close(caller)) {
        char bytes[4096];
        while (read(caller, bytes, sizeof bytes) > 0 &&
               send(caller, "+OK\r\n", 5, MSG_NOSIGNAL) > 0) {
        }
    }
    return 1;
}
