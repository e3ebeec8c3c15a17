#include "front/stream/listener.h"

#include "base/alloc.h"
#include "base/file.h"
#include "front/stream/groups.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    BACKLOG = 65535, /* the kernel cuts it to net.core.somaxconn */
    FIRST_PASSED_DESCRIPTOR = 3,
    LOCK_TRIES = 200,
    LOCK_PAUSE_US = 5000,
};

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

/* Returns NULL, or what is wrong. */
static const char *read_endpoint(const char *listen, struct endpoint *endpoint) {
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

static struct endpoint endpoint_of_descriptor(int descriptor) {
    struct endpoint endpoint = {.size = sizeof endpoint.storage};
    (void)getsockname(descriptor, &endpoint.any, &endpoint.size);
    return endpoint;
}

static bool endpoint_equal(const struct endpoint *a, const struct endpoint *b) {
    if (a->any.sa_family != AF_UNIX || b->any.sa_family != AF_UNIX) {
        return a->size == b->size && memcmp(&a->storage, &b->storage, a->size) == 0;
    }
    struct stat first;
    struct stat second;
    return stat(a->local.sun_path, &first) == 0 && stat(b->local.sun_path, &second) == 0 &&
           first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

static bool is_listening(int descriptor) {
    int accepts = 0;
    socklen_t size = sizeof accepts;
    return getsockopt(descriptor, SOL_SOCKET, SO_ACCEPTCONN, &accepts, &size) == 0 && accepts;
}

/* The protocol of sd_listen_fds(3). Returns -1 if no passed socket fits. */
static int find_passed(const struct endpoint *wanted, const char *name) {
    int64_t pid;
    int64_t count;
    if (!slice_to_count(slice_of(getenv("LISTEN_PID")), INT32_MAX, &pid) || pid != getpid() ||
        !slice_to_count(slice_of(getenv("LISTEN_FDS")), UINT16_MAX, &count)) {
        return -1;
    }
    struct slice names = slice_of(getenv("LISTEN_FDNAMES"));
    int named = -1;
    for (int i = 0; i < count; i++) {
        int descriptor = FIRST_PASSED_DESCRIPTOR + i;
        struct slice passed_name = {0};
        if (names.size > 0) {
            slice_cut(&names, ':', &passed_name);
        }
        if (!is_listening(descriptor)) {
            continue;
        }
        struct endpoint passed = endpoint_of_descriptor(descriptor);
        if (endpoint_equal(&passed, wanted)) {
            return descriptor;
        }
        if (named < 0 && slice_equal(passed_name, slice_of(name))) {
            named = descriptor;
        }
    }
    return named;
}

/* Between bind and listen a socket looks stale, so two nodes that start together take turns.
 * Anyone who can read the folder can hold this lock: it is never waited for long. */
static int lock_folder(const char *folder) {
    int descriptor = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    for (int i = 0; descriptor >= 0 && i < LOCK_TRIES; i++) {
        if (flock(descriptor, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) {
            break;
        }
        usleep(LOCK_PAUSE_US);
    }
    return descriptor;
}

static const char *remove_if_stale(const struct endpoint *endpoint) {
    struct stat file;
    if (lstat(endpoint->local.sun_path, &file) != 0) {
        return NULL;
    }
    if (!S_ISSOCK(file.st_mode)) {
        return "a file that is not a socket is in the way";
    }
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0) {
        return strerror(errno);
    }
    int failure = connect(probe, &endpoint->any, endpoint->size) == 0 ? 0 : errno;
    close(probe);
    if (failure == 0 || failure == EAGAIN || failure == EPROTOTYPE) {
        return "it is already in use by a running process";
    }
    if (failure != ECONNREFUSED && failure != ENOENT) {
        return strerror(failure);
    }
    return unlink(endpoint->local.sun_path) == 0 || errno == ENOENT ? NULL : strerror(errno);
}

static const char *set_access(const char *path, const struct settings *settings) {
    if (settings->socket_group) {
        gid_t group;
        if (!group_find(settings->socket_group, &group)) {
            return "socket_group names no group of this host";
        }
        if (lchown(path, (uid_t)-1, group) != 0) {
            return "the node's user must be a member of socket_group";
        }
    }
    return chmod(path, (mode_t)settings->socket_mode) == 0 ? NULL : strerror(errno);
}

static const char *start_accepting(const struct listener *listener) {
    return listener->is_datagram || listen(listener->descriptor, BACKLOG) == 0 ? NULL
                                                                               : strerror(errno);
}

static const char *bind_path(struct listener *listener, const struct endpoint *endpoint,
                             const struct settings *settings) {
    const char *path = endpoint->local.sun_path;
    const char *fault = remove_if_stale(endpoint);
    if (fault) {
        return fault;
    }
    struct stat file;
    if (bind(listener->descriptor, &endpoint->any, endpoint->size) != 0 ||
        lstat(path, &file) != 0) {
        return strerror(errno);
    }
    listener->path = must_copy(slice_of(path));
    listener->device = file.st_dev;
    listener->inode = file.st_ino;
    /* Nobody can connect before listen, so the mode is right from the first caller on. */
    fault = set_access(path, settings);
    return fault ? fault : start_accepting(listener);
}

static const char *listen_on_path(struct listener *listener, const struct endpoint *endpoint,
                                  const struct settings *settings) {
    const char *path = endpoint->local.sun_path;
    const char *slash = strrchr(path, '/');
    char *folder = must_copy(slash ? (struct slice){path, (size_t)(slash - path) + 1} : SLICE("."));
    int failure = access(folder, F_OK) == 0 ? 0 : file_make_folders(folder);
    int lock = lock_folder(folder);
    free(folder);
    const char *fault = failure ? strerror(failure) : bind_path(listener, endpoint, settings);
    if (lock >= 0) {
        close(lock);
    }
    return fault;
}

static const char *listen_on_port(const struct listener *listener,
                                  const struct endpoint *endpoint) {
    /* For UDP it would let a second node take the port. */
    int reuses = !listener->is_datagram;
    (void)setsockopt(listener->descriptor, SOL_SOCKET, SO_REUSEADDR, &reuses, sizeof reuses);
    if (bind(listener->descriptor, &endpoint->any, endpoint->size) != 0) {
        return strerror(errno);
    }
    return start_accepting(listener);
}

static const char *start_listening(struct listener *listener, const struct endpoint *endpoint,
                                   const char *name, const struct settings *settings) {
    int descriptor = listener->descriptor =
        listener->is_datagram ? -1 : find_passed(endpoint, name);
    if (descriptor >= 0) {
        listener->is_passed = true;
        (void)fcntl(descriptor, F_SETFD, FD_CLOEXEC);
        (void)fcntl(descriptor, F_SETFL, fcntl(descriptor, F_GETFL) | O_NONBLOCK);
        return NULL;
    }
    int family = endpoint->any.sa_family;
    int type = listener->is_datagram ? SOCK_DGRAM : SOCK_STREAM;
    listener->descriptor = socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener->descriptor < 0) {
        return strerror(errno);
    }
    return family == AF_UNIX ? listen_on_path(listener, endpoint, settings)
                             : listen_on_port(listener, endpoint);
}

static bool open_either(struct listener *listener, const char *listen, const char *name,
                        const struct settings *settings, struct buffer *error) {
    struct endpoint endpoint = {0};
    const char *fault = read_endpoint(listen, &endpoint);
    if (!fault) {
        fault = start_listening(listener, &endpoint, name, settings);
    }
    if (fault) {
        buffer_printf(error, "cannot listen on %s: %s", listen, fault);
        listener_close(listener);
        return false;
    }
    endpoint = endpoint_of_descriptor(listener->descriptor);
    struct address address;
    listener->is_unix = !address_of_socket(&endpoint.storage, &address);
    listener->is_local = listener->is_unix || address_is_loopback(&address);
    return true;
}

bool listener_open(struct listener *listener, const char *listen, const char *name,
                   const struct settings *settings, struct buffer *error) {
    *listener = (struct listener){.descriptor = -1};
    return open_either(listener, listen, name, settings, error);
}

bool listener_open_datagram(struct listener *listener, const char *listen,
                            const struct settings *settings, struct buffer *error) {
    *listener = (struct listener){.descriptor = -1, .is_datagram = true};
    return open_either(listener, listen, NULL, settings, error);
}

void listener_unlink(struct listener *listener) {
    struct stat file;
    if (listener->path && lstat(listener->path, &file) == 0 && file.st_dev == listener->device &&
        file.st_ino == listener->inode) {
        unlink(listener->path);
    }
    free(listener->path);
    listener->path = NULL;
}

void listener_close(struct listener *listener) {
    listener_unlink(listener);
    if (listener->descriptor >= 0) {
        close(listener->descriptor);
        listener->descriptor = -1;
    }
}
