#include "front/stream/listener.h"

#include "base/alloc.h"
#include "base/file.h"
#include "front/stream/activation.h"
#include "front/stream/groups.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    BACKLOG = 65535, /* the kernel cuts it to net.core.somaxconn */
    LOCK_TRIES = 200,
    LOCK_PAUSE_US = 5000,
};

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
        listener->is_datagram ? -1 : activation_find(endpoint, name);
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
    const char *fault = endpoint_read(listen, &endpoint);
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
