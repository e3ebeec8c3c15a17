#include "store/redis/link/wire.h"

#include "base/alloc.h"

#include <stdio.h>
#include <stdlib.h>

enum { READ_SIZE = 65536, ADDRESSES_MAX = 8, KEEPALIVE_SECONDS = 15, KEPT_SIZE = 1 << 18 };

union socket_handle {
    uv_handle_t handle;
    uv_stream_t stream;
    uv_tcp_t tcp;
    uv_pipe_t pipe;
};

struct wire {
    struct wire_events events;
    struct place place;
    unsigned references; /* its handles, and a lookup under way */
    bool closed;
    bool opened;
    bool resolving;

    uv_timer_t later; /* starts the work, and reports what failed within a call */
    int write_error;
    uv_getaddrinfo_t lookup;
    struct sockaddr_storage addresses[ADDRESSES_MAX];
    unsigned address_count;
    unsigned first_address;
    unsigned tried_count;
    union socket_handle *socket;

    bool wants_tls;
    SSL *tls;
    struct buffer plain;
    struct buffer encrypted;
    char input[READ_SIZE];
};

struct queued_write {
    uv_write_t request;
    char bytes[];
};

static void release(struct wire *wire) {
    if (--wire->references == 0) {
        SSL_free(wire->tls);
        buffer_free(&wire->plain);
        buffer_free(&wire->encrypted);
        free(wire);
    }
}

static void fail(struct wire *wire, const char *step, const char *cause) {
    if (!wire->closed) {
        char why[200];
        snprintf(why, sizeof why, "%s: %s", step, cause);
        wire->events.failed(wire->events.context, why);
    }
}

static void report_write_error(uv_timer_t *timer) {
    struct wire *wire = timer->data;
    fail(wire, "cannot write", uv_strerror(wire->write_error));
}

static void on_written(uv_write_t *request, int status) {
    struct wire *wire = request->handle->data;
    free(request);
    if (status < 0) {
        fail(wire, "cannot write", uv_strerror(status));
    }
}

static int queue_write(struct wire *wire, const char *bytes, size_t size) {
    struct queued_write *queued = must_realloc(NULL, sizeof *queued + size);
    memcpy(queued->bytes, bytes, size);
    uv_buf_t part = {.base = queued->bytes, .len = size};
    int status = uv_write(&queued->request, &wire->socket->stream, &part, 1, on_written);
    if (status < 0) {
        free(queued);
    }
    return status;
}

static void write_to_socket(struct wire *wire, struct slice bytes) {
    if (bytes.size == 0 || wire->write_error) {
        return;
    }
    uv_buf_t whole = {.base = (char *)bytes.data, .len = bytes.size};
    int status = uv_try_write(&wire->socket->stream, &whole, 1);
    if (status == UV_EAGAIN) {
        status = 0;
    }
    if (status >= 0 && (size_t)status < bytes.size) {
        status = queue_write(wire, bytes.data + status, bytes.size - (size_t)status);
    }
    if (status < 0) {
        /* The pause lets the peer's last words, such as a TLS alert, be read first. */
        wire->write_error = status;
        uv_timer_start(&wire->later, report_write_error, 1, 0);
    }
}

void wire_write(struct wire *wire, struct slice bytes) {
    if (!wire->tls) {
        write_to_socket(wire, bytes);
        return;
    }
    wire->encrypted.size = 0;
    tls_encrypt(wire->tls, bytes, &wire->encrypted);
    write_to_socket(wire, buffer_slice(&wire->encrypted));
    if (wire->encrypted.capacity > KEPT_SIZE) {
        buffer_free(&wire->encrypted);
    }
}

static void announce(struct wire *wire) {
    wire->opened = true;
    wire->events.opened(wire->events.context);
}

static void advance_tls(struct wire *wire, struct slice received) {
    wire->plain.size = 0;
    const char *ended = tls_decrypt(wire->tls, received, &wire->plain);
    wire_write(wire, (struct slice){0});
    if (!ended && !wire->opened && tls_is_ready(wire->tls)) {
        announce(wire);
    }
    if (wire->plain.size > 0 && !wire->closed) {
        wire->events.received(wire->events.context, buffer_slice(&wire->plain));
    }
    if (ended) {
        fail(wire, "TLS failed", ended);
    }
}

static void lend_input(uv_handle_t *handle, size_t suggested, uv_buf_t *room) {
    (void)suggested;
    struct wire *wire = handle->data;
    *room = uv_buf_init(wire->input, sizeof wire->input);
}

static void on_read(uv_stream_t *stream, ssize_t count, const uv_buf_t *room) {
    struct wire *wire = stream->data;
    if (count < 0) {
        fail(wire, "connection lost",
             count == UV_EOF ? "closed by Redis" : uv_strerror((int)count));
    } else if (wire->tls) {
        advance_tls(wire, (struct slice){room->base, (size_t)count});
    } else if (count > 0) {
        wire->events.received(wire->events.context, (struct slice){room->base, (size_t)count});
    }
}

static void on_socket_closed(uv_handle_t *handle) {
    release(handle->data);
    free(handle);
}

static void close_socket(struct wire *wire) {
    if (wire->socket) {
        uv_close(&wire->socket->handle, on_socket_closed);
        wire->socket = NULL;
    }
}

static void connect_next(struct wire *wire, int last_error);

static void on_connected(uv_connect_t *request, int status) {
    struct wire *wire = request->data;
    free(request);
    if (wire->closed) {
        return;
    }
    if (status == 0) {
        status = uv_read_start(&wire->socket->stream, lend_input, on_read);
    }
    if (status < 0) {
        connect_next(wire, status);
    } else if (wire->tls) {
        advance_tls(wire, (struct slice){0});
    } else {
        announce(wire);
    }
}

/* A NULL address means the place's Unix socket. */
static int connect_to(struct wire *wire, const struct sockaddr_storage *address) {
    union socket_handle *socket = wire->socket = must_alloc(sizeof *socket);
    uv_connect_t *request = must_alloc(sizeof *request);
    request->data = socket->handle.data = wire;
    wire->references++;
    if (!address) {
        uv_pipe_init(wire->later.loop, &socket->pipe, 0);
        uv_pipe_connect(request, &socket->pipe, wire->place.host, on_connected);
        return 0;
    }
    uv_tcp_init(wire->later.loop, &socket->tcp);
    int status =
        uv_tcp_connect(request, &socket->tcp, (const struct sockaddr *)address, on_connected);
    if (status < 0) {
        free(request);
        return status;
    }
    uv_tcp_nodelay(&socket->tcp, 1);
    uv_tcp_keepalive(&socket->tcp, 1, KEEPALIVE_SECONDS);
    return 0;
}

static void connect_next(struct wire *wire, int last_error) {
    while (wire->tried_count < wire->address_count) {
        close_socket(wire);
        unsigned index = (wire->first_address + wire->tried_count++) % wire->address_count;
        last_error = connect_to(wire, &wire->addresses[index]);
        if (last_error == 0) {
            return;
        }
    }
    fail(wire, "cannot connect", uv_strerror(last_error));
}

static void on_resolved(uv_getaddrinfo_t *lookup, int status, struct addrinfo *found) {
    struct wire *wire = lookup->data;
    wire->resolving = false;
    for (struct addrinfo *one = found; one && wire->address_count < ADDRESSES_MAX;
         one = one->ai_next) {
        memcpy(&wire->addresses[wire->address_count++], one->ai_addr, one->ai_addrlen);
    }
    uv_freeaddrinfo(found);
    if (status < 0) {
        fail(wire, "cannot resolve the name", uv_strerror(status));
    } else if (!wire->closed) {
        connect_next(wire, UV_EAI_NODATA);
    }
    release(wire);
}

static void resolve(struct wire *wire) {
    char port[INTEGER_TEXT_SIZE + 1] = {0};
    integer_format(wire->place.port, port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    wire->lookup.data = wire;
    int status = uv_getaddrinfo(wire->later.loop, &wire->lookup, on_resolved, wire->place.host,
                                port, &hints);
    if (status < 0) {
        fail(wire, "cannot resolve the name", uv_strerror(status));
        return;
    }
    wire->resolving = true;
    wire->references++;
}

static void start(uv_timer_t *timer) {
    struct wire *wire = timer->data;
    const struct place *place = &wire->place;
    if (wire->wants_tls && !wire->tls) {
        fail(wire, "TLS failed", "the server name is not a host name");
    } else if (place->port == 0) {
        connect_to(wire, NULL);
    } else if (uv_ip4_addr(place->host, place->port, (struct sockaddr_in *)wire->addresses) == 0 ||
               uv_ip6_addr(place->host, place->port, (struct sockaddr_in6 *)wire->addresses) == 0) {
        wire->address_count = 1;
        connect_next(wire, 0);
    } else {
        resolve(wire);
    }
}

struct wire *wire_open(const struct dialer *dialer, const struct place *place, unsigned attempt,
                       struct wire_events events) {
    struct wire *wire = must_alloc(sizeof *wire);
    wire->events = events;
    wire->place = *place;
    wire->first_address = attempt;
    wire->references = 1;
    if (dialer->tls) {
        wire->wants_tls = true;
        wire->tls = tls_open(dialer->tls, dialer->tls_name ? dialer->tls_name : place->host);
    }
    uv_timer_init(dialer->loop, &wire->later);
    wire->later.data = wire;
    uv_timer_start(&wire->later, start, 0, 0);
    return wire;
}

static void on_timer_closed(uv_handle_t *handle) {
    release(handle->data);
}

void wire_close(struct wire *wire) {
    wire->closed = true;
    if (wire->resolving) {
        uv_cancel((uv_req_t *)&wire->lookup);
    }
    close_socket(wire);
    uv_close((uv_handle_t *)&wire->later, on_timer_closed);
}
