/* Accepts connections, gives them their turns, and drains them at the end. */
#include "front/stream/internal.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    ACCEPTS_PER_TURN = 64,
    ACCEPT_PAUSE_MS = 50,
    DRAIN_MS = 3000,
    /* Left for Redis, list fetches and files, however many callers there are. */
    RESERVED_DESCRIPTORS = 32,
    /* The busy connections divide a turn's messages among themselves. */
    MESSAGES_PER_TURN = 4096,
    SHARE_MIN = 8,
    SHARE_MAX = 256,
};

static void on_listener(uv_poll_t *poll, int status, int events);

static void stay_awake(uv_idle_t *idle) {
    (void)idle;
}

void stream_make_due(struct stream *stream) {
    struct stream_server *server = stream->server;
    if (stream->is_due || stream->is_closed) {
        return;
    }
    stream->is_due = true;
    TAILQ_INSERT_TAIL(&server->due, stream, in_due);
    if (server->due_count++ == 0) {
        uv_idle_start(&server->idle, stay_awake);
    }
}

static void close_greediest(struct stream_server *server) {
    struct stream *greediest = LIST_FIRST(&server->streams);
    struct stream *stream;
    LIST_FOREACH(stream, &server->streams, in_server) {
        greediest = stream->buffered > greediest->buffered ? stream : greediest;
    }
    LOG(server->logger, FRONT, WARN, "connection_dropped", LOG_TEXT("front", server->protocol.name),
        LOG_TEXT("reason", "the front's buffers are full, and this connection held the most"),
        LOG_NUMBER("bytes", greediest->buffered));
    stream_close(greediest);
}

static void give_turns(uv_check_t *check) {
    struct stream_server *server = check->data;
    size_t busy = server->due_count;
    for (size_t i = 0; i < busy && server->due_count > 0; i++) {
        struct stream *stream = TAILQ_FIRST(&server->due);
        TAILQ_REMOVE(&server->due, stream, in_due);
        server->due_count--;
        stream->is_due = false;
        stream_take_turn(stream);
        while (server->buffered > SERVER_BUFFERED_MAX) {
            close_greediest(server);
        }
    }
    size_t share = MESSAGES_PER_TURN / (busy + 1);
    server->share = share < SHARE_MIN ? SHARE_MIN : share > SHARE_MAX ? SHARE_MAX : share;
    server->turn++;
    if (server->due_count == 0) {
        uv_idle_stop(&server->idle);
    }
}

/* The kernel hands out the lowest free descriptor, so a high one means that few are left. */
static bool is_reserved(int descriptor) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0) {
        return false;
    }
    rlim_t quarter = limit.rlim_cur / 4;
    rlim_t reserved = quarter < RESERVED_DESCRIPTORS ? quarter : RESERVED_DESCRIPTORS;
    return (rlim_t)descriptor >= limit.rlim_cur - reserved;
}

static void refuse(struct stream_server *server, int descriptor, const char *reason) {
    struct slice notice = server->protocol.too_many;
    (void)send(descriptor, notice.data, notice.size, MSG_NOSIGNAL);
    /* Unread input would turn the close into a reset. */
    (void)recv(descriptor, server->scratch, sizeof server->scratch, 0);
    close(descriptor);
    LOG(server->logger, FRONT, WARN, "connection_refused", LOG_TEXT("front", server->protocol.name),
        LOG_TEXT("reason", reason), LOG_NUMBER("connections", server->stream_count));
}

static struct stream_peer identify(int descriptor, const struct sockaddr_storage *name) {
    struct stream_peer peer = {.descriptor = descriptor};
    struct ucred credentials = {.uid = (uid_t)-1, .gid = (gid_t)-1};
    peer.is_unix = !address_of_socket(name, &peer.address);
    if (peer.is_unix) {
        socklen_t size = sizeof credentials;
        (void)getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &credentials, &size);
    } else {
        int on = 1;
        (void)setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        (void)setsockopt(descriptor, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    }
    peer.uid = credentials.uid;
    peer.gid = credentials.gid;
    peer.pid = credentials.pid;
    return peer;
}

/* Returns 0, or why no connection was taken. */
static int accept_one(struct stream_server *server) {
    struct sockaddr_storage name = {0};
    socklen_t size = sizeof name;
    int descriptor = accept4(server->listener.descriptor, (struct sockaddr *)&name, &size,
                             SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (descriptor < 0) {
        return errno == ECONNABORTED || errno == EINTR ? 0 : errno;
    }
    if (server->stream_count >= server->max_connections) {
        refuse(server, descriptor, "max_connections is reached");
    } else if (is_reserved(descriptor)) {
        refuse(server, descriptor, "the limit on open files is nearly reached");
    } else {
        struct stream_peer peer = identify(descriptor, &name);
        stream_open(server, &peer);
    }
    return 0;
}

static void resume_accepting(uv_timer_t *timer) {
    struct stream_server *server = timer->data;
    uv_poll_start(&server->poll, UV_READABLE, on_listener);
}

static void on_listener(uv_poll_t *poll, int status, int events) {
    (void)events;
    struct stream_server *server = poll->data;
    int failure = -status;
    for (int i = 0; i < ACCEPTS_PER_TURN && !failure; i++) {
        failure = accept_one(server);
    }
    if (failure && failure != EAGAIN) {
        /* The listener stays readable, and would spin the loop. */
        uv_poll_stop(poll);
        uv_timer_start(&server->timer, resume_accepting, ACCEPT_PAUSE_MS, 0);
        LOG(server->logger, FRONT, WARN, "accept_failed", LOG_TEXT("front", server->protocol.name),
            LOG_TEXT("error", strerror(failure)));
    }
}

struct stream_server *stream_server_open(const struct front_options *options, const char *listen,
                                         const struct stream_protocol *protocol, void *context,
                                         struct buffer *error) {
    struct listener listener;
    if (!listener_open(&listener, listen, protocol->name, options->settings, error)) {
        return NULL;
    }
    struct stream_server *server = must_alloc(sizeof *server);
    int failure = uv_poll_init(options->loop, &server->poll, listener.descriptor);
    if (failure) {
        buffer_printf(error, "cannot listen on %s: %s", listen, uv_strerror(failure));
        listener_close(&listener);
        free(server);
        return NULL;
    }
    server->loop = options->loop;
    server->logger = options->logger;
    server->protocol = *protocol;
    server->context = context;
    server->listener = listener;
    server->max_connections = options->settings->max_connections;
    server->share = SHARE_MAX;
    TAILQ_INIT(&server->due);

    uv_check_init(server->loop, &server->check);
    uv_idle_init(server->loop, &server->idle);
    uv_timer_init(server->loop, &server->timer);
    server->poll.data = server->check.data = server->idle.data = server->timer.data = server;
    server->open_handles = 4;
    uv_check_start(&server->check, give_turns);
    uv_poll_start(&server->poll, UV_READABLE, on_listener);
    return server;
}

bool stream_server_is_local(const struct stream_server *server) {
    return server->listener.is_local;
}

static void on_handle_closed(uv_handle_t *handle) {
    struct stream_server *server = handle->data;
    if (--server->open_handles > 0) {
        return;
    }
    void (*closed)(void *context) = server->closed;
    void *context = server->closed_context;
    replies_free_spares(server);
    free(server);
    if (closed) {
        closed(context);
    }
}

static void finish_if_drained(struct stream_server *server) {
    if (server->is_draining && server->stream_count == 0) {
        uv_close((uv_handle_t *)&server->check, on_handle_closed);
        uv_close((uv_handle_t *)&server->idle, on_handle_closed);
        uv_close((uv_handle_t *)&server->timer, on_handle_closed);
    }
}

void server_forget_stream(struct stream_server *server) {
    server->stream_count--;
    finish_if_drained(server);
}

static void stop_draining(uv_timer_t *timer) {
    struct stream_server *server = timer->data;
    while (!LIST_EMPTY(&server->streams)) {
        stream_close(LIST_FIRST(&server->streams));
    }
}

/* Those who wait on a passed socket are left for the next process. Others would be cut off. */
static void stop_listening(struct stream_server *server) {
    listener_unlink(&server->listener);
    for (int64_t i = 0; !server->listener.is_passed && i < server->max_connections; i++) {
        if (accept_one(server) != 0) {
            break;
        }
    }
    uv_close((uv_handle_t *)&server->poll, on_handle_closed);
    listener_close(&server->listener);
}

void stream_server_close(struct stream_server *server, void (*closed)(void *context),
                         void *context) {
    server->closed = closed;
    server->closed_context = context;
    stop_listening(server);
    server->is_draining = true;
    struct stream *stream;
    LIST_FOREACH(stream, &server->streams, in_server) {
        stream_drain(stream);
    }
    uv_timer_start(&server->timer, stop_draining, DRAIN_MS, 0);
    finish_if_drained(server);
}
