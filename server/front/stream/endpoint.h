/* Where a socket listens: a path, or an address and a port. */
#pragma once

#include "base/address.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

struct endpoint {
    union {
        struct sockaddr_storage storage;
        struct sockaddr any;
        struct sockaddr_un local;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    };
    socklen_t size;
};

/* Reads a `listen` setting into a zeroed endpoint. It may block. Returns NULL, or what is wrong. */
const char *endpoint_read(const char *listen, struct endpoint *endpoint);
struct endpoint endpoint_of_descriptor(int descriptor);
/* Two paths are equal if they lead to one file. */
bool endpoint_equal(const struct endpoint *a, const struct endpoint *b);

/* False if it is not IPv4 or IPv6. */
bool address_of_socket(const struct sockaddr_storage *name, struct address *address);
