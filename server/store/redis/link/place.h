/* Where a Redis listens. */
#pragma once

#include "base/buffer.h"

enum { PLACE_HOST_SIZE = 256 };

struct place {
    char host[PLACE_HOST_SIZE]; /* a name, an address with no brackets, or a Unix socket's path */
    int port;                   /* 0 for a Unix socket */
};

/* Each returns false, and leaves the place alone, for what cannot be one. */
bool place_set(struct place *place, struct slice host, int64_t port);
bool place_set_path(struct place *place, const char *path);
/* As Redis names another server. An empty host means that of the `teller`. */
bool place_set_told(struct place *place, struct slice host, int64_t port,
                    const struct place *teller);

bool place_equal(const struct place *a, const struct place *b);
void place_format(struct buffer *out, const struct place *place);
