/* A stream of bytes to one place: resolves its name, tries its addresses, and speaks TLS. */
#pragma once

#include "store/redis/link/place.h"
#include "store/redis/link/tls.h"

#include <uv.h>

/* What all wires of a link have in common. */
struct dialer {
    uv_loop_t *loop;
    SSL_CTX *tls;         /* NULL for plain text */
    const char *tls_name; /* NULL: the place's host */
};

/* None runs from within a call to the wire, or after wire_close. */
struct wire_events {
    void (*opened)(void *context);
    void (*received)(void *context, struct slice bytes);
    void (*failed)(void *context, const char *why); /* must close the wire */
    void *context;
};

struct wire;

/* `attempt` picks the address to try first, so one that stays silent does not hide the others. */
struct wire *wire_open(const struct dialer *dialer, const struct place *place, unsigned attempt,
                       struct wire_events events);
/* Only once opened. What the kernel does not take at once is copied. */
void wire_write(struct wire *wire, struct slice bytes);
void wire_close(struct wire *wire);
