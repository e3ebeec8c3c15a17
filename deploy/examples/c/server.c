/* A very small web server behind Penstock. It serves one connection at a time. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include <penstock.h>

#include <arpa/inet.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/time.h>
#include <unistd.h>

enum { HEAD_MAX = 16 * 1024, ATTRS_MAX = 32 };

struct request {
    penstock_attr attrs[ATTRS_MAX + 1]; /* and one for the status */
    size_t count;
    const char *authorization;
    char head[HEAD_MAX];
};

static void add(struct request *request, const char *name, const char *value) {
    request->attrs[request->count++] = (penstock_attr){name, value};
}

static void read_header(struct request *request, const char *name, const char *value) {
    static const penstock_attr wanted[] = {
        {"xff", "X-Forwarded-For"}, {"ua", "User-Agent"}, {"referer", "Referer"}, {"host", "Host"}};
    for (size_t i = 0; i < sizeof wanted / sizeof *wanted; i++) {
        if (strcasecmp(name, wanted[i].value) == 0) {
            add(request, wanted[i].name, value);
        }
    }
    if (strcasecmp(name, "Authorization") == 0) {
        request->authorization = value;
    }
}

static int read_request(int connection, struct request *request) {
    char *rest = request->head;
    char *end;
    for (size_t size = 0; !(end = strstr(rest, "\r\n\r\n"));) {
        ssize_t got = read(connection, rest + size, HEAD_MAX - 1 - size);
        if (got <= 0) {
            return -1;
        }
        size += (size_t)got;
    }
    *end = '\0';
    char *line = strsep(&rest, "\r");
    add(request, "method", strsep(&line, " "));
    add(request, "path", strsep(&line, " "));
    while (request->count < ATTRS_MAX && (line = strsep(&rest, "\r"))) {
        const char *name = strsep(&line, ":");
        if (line && *name == '\n') {
            read_header(request, name + 1, line + strspn(line, " "));
        }
    }
    return rest ? -1 : 0;
}

static void respond(int connection, int status, const penstock_decision *decision,
                    const char *body) {
    dprintf(connection, "HTTP/1.1 %d \r\nConnection: close\r\n", status);
    for (size_t i = 0; i < decision->header_count; i++) {
        dprintf(connection, "%s: %s\r\n", decision->headers[i].name, decision->headers[i].value);
    }
    dprintf(connection, "Content-Length: %zu\r\n\r\n%s", strlen(body), body);
}

static void serve(penstock *guard, int connection, const char *peer) {
    struct request request = {.count = 0};
    add(&request, "ip", peer);
    if (read_request(connection, &request) != 0) {
        return;
    }

    /* Before authentication, so that guessing passwords is limited too. After an error the
     * decision allows. */
    penstock_decision decision;
    if (penstock_check(guard, request.attrs, request.count, &decision) != 0) {
        fprintf(stderr, "penstock: %s\n", penstock_last_error(guard));
    }
    if (!decision.allowed) {
        respond(connection, decision.status, &decision, decision.body);
        return;
    }
    (void)poll(NULL, 0, (int)decision.wait_ms);

    int is_known = request.authorization && strcmp(request.authorization, "Bearer demo") == 0;
    respond(connection, is_known ? 200 : 401, &decision, is_known ? "Hello\n" : "Who are you?\n");

    penstock_release(guard, decision.slot);
    if (!decision.error) {
        add(&request, "status", is_known ? "200" : "401");
        penstock_report(guard, request.attrs, request.count, &decision);
    }
}

int main(void) {
    const char *port = getenv("PORT");
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons(port ? (uint16_t)atoi(port) : 8080),
                                  .sin_addr = {htonl(INADDR_LOOPBACK)}};
    penstock *guard = penstock_open(NULL);
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (!guard || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) != 0 ||
        bind(listener, (struct sockaddr *)&address, sizeof address) != 0 ||
        listen(listener, 128) != 0) {
        perror("cannot start");
        return 1;
    }
    signal(SIGPIPE, SIG_IGN); /* for the visitors' connections; the library needs no help */
    for (;;) {
        socklen_t size = sizeof address;
        int connection = accept(listener, (struct sockaddr *)&address, &size);
        if (connection >= 0) {
            struct timeval patience = {.tv_sec = 5};
            setsockopt(connection, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
            char peer[INET_ADDRSTRLEN];
            serve(guard, connection, inet_ntop(AF_INET, &address.sin_addr, peer, sizeof peer));
            close(connection);
        }
    }
}
