#include "front/stream/endpoint.h"

#include "base/alloc.h"

#include <netdb.h>
#include <stdlib.h>
#include <sys/stat.h>

bool address_of_socket(const struct sockaddr_storage *name, struct address *address) {
    struct endpoint endpoint = {.storage = *name};
    if (name->ss_family == AF_INET6) {
        memcpy(address->bytes, &endpoint.v6.sin6_addr, sizeof address->bytes);
    } else if (name->ss_family == AF_INET) {
        *address = (struct address){.bytes = {[10] = 0xff, [11] = 0xff}};
        memcpy(address->bytes + 12, &endpoint.v4.sin_addr, 4);
    }
    return name->ss_family == AF_INET || name->ss_family == AF_INET6;
}

static const char *read_path(const char *path, struct endpoint *endpoint) {
    if (strlen(path) >= sizeof endpoint->local.sun_path) {
        return "a socket's path may be 107 bytes long at most";
    }
    endpoint->local.sun_family = AF_UNIX;
    memcpy(endpoint->local.sun_path, path, strlen(path) + 1);
    endpoint->size = sizeof endpoint->local;
    return NULL;
}

const char *endpoint_read(const char *listen, struct endpoint *endpoint) {
    const char *colon = strrchr(listen, ':');
    if (!colon || strchr(listen, '/')) {
        return read_path(listen, endpoint);
    }
    int64_t port;
    if (!slice_to_count(slice_of(colon + 1), UINT16_MAX, &port)) {
        return "the port must be a number up to 65535";
    }
    struct slice host = {listen, (size_t)(colon - listen)};
    if (host.size >= 2 && host.data[0] == '[' && host.data[host.size - 1] == ']') {
        host = (struct slice){host.data + 1, host.size - 2};
    }
    bool is_loopback = host.size == 0 || slice_equal(host, SLICE("localhost"));
    char *name = must_copy(is_loopback ? SLICE("127.0.0.1") : host);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    struct addrinfo *found;
    int failure = getaddrinfo(name, colon + 1, &hints, &found);
    free(name);
    if (failure) {
        return gai_strerror(failure);
    }
    memcpy(&endpoint->storage, found->ai_addr, found->ai_addrlen);
    endpoint->size = found->ai_addrlen;
    freeaddrinfo(found);
    return NULL;
}

struct endpoint endpoint_of_descriptor(int descriptor) {
    struct endpoint endpoint = {.size = sizeof endpoint.storage};
    (void)getsockname(descriptor, &endpoint.any, &endpoint.size);
    return endpoint;
}

bool endpoint_equal(const struct endpoint *a, const struct endpoint *b) {
    if (a->any.sa_family != AF_UNIX || b->any.sa_family != AF_UNIX) {
        return a->size == b->size && memcmp(&a->storage, &b->storage, a->size) == 0;
    }
    struct stat first;
    struct stat second;
    return stat(a->local.sun_path, &first) == 0 && stat(b->local.sun_path, &second) == 0 &&
           first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}
