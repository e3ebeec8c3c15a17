/* A listening socket: made here, or passed by systemd. */
#pragma once

#include "base/buffer.h"
#include "front/stream/endpoint.h"
#include "policy/settings.h"

#include <sys/types.h>

struct listener {
    int descriptor; /* does not block */
    bool is_datagram;
    bool is_unix;
    bool is_local;
    bool is_passed; /* it outlives this process, and so do the connections that wait on it */
    char *path;     /* of the socket file that this process made, else NULL */
    dev_t device;
    ino_t inode;
};

/* Takes the passed socket that has this address or else this name, if there is one. */
bool listener_open(struct listener *listener, const char *listen, const char *name,
                   const struct settings *settings, struct buffer *error);
/* The same for UDP or a Unix datagram socket. It takes no passed socket. */
bool listener_open_datagram(struct listener *listener, const char *listen,
                            const struct settings *settings, struct buffer *error);
/* Removes the socket file, unless another has taken its place. */
void listener_unlink(struct listener *listener);
void listener_close(struct listener *listener);
