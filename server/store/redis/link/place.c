#include "store/redis/link/place.h"

#include <ctype.h>
#include <sys/un.h>

static void fill(struct place *place, struct slice host, int port) {
    memcpy(place->host, host.data, host.size);
    place->host[host.size] = '\0';
    place->port = port;
}

bool place_set(struct place *place, struct slice host, int64_t port) {
    if (host.size > 2 && host.data[0] == '[' && host.data[host.size - 1] == ']') {
        host = (struct slice){host.data + 1, host.size - 2};
    }
    if (host.size == 0 || host.size >= PLACE_HOST_SIZE || port < 1 || port > UINT16_MAX) {
        return false;
    }
    for (size_t i = 0; i < host.size; i++) {
        unsigned char letter = (unsigned char)host.data[i];
        if (!isalnum(letter) && (letter == '\0' || !strchr(".:-_%", letter))) {
            return false;
        }
    }
    fill(place, host, (int)port);
    return true;
}

bool place_set_path(struct place *place, const char *path) {
    struct slice text = slice_of(path);
    if (text.size == 0 || text.size >= sizeof((struct sockaddr_un){0}.sun_path)) {
        return false;
    }
    fill(place, text, 0);
    return true;
}

bool place_set_told(struct place *place, struct slice host, int64_t port,
                    const struct place *teller) {
    if (host.size == 0) {
        host = teller->port ? slice_of(teller->host) : SLICE("localhost");
    }
    return place_set(place, host, port);
}

bool place_equal(const struct place *a, const struct place *b) {
    return a->port == b->port && strcmp(a->host, b->host) == 0;
}

void place_format(struct buffer *out, const struct place *place) {
    if (place->port == 0) {
        buffer_add(out, slice_of(place->host));
    } else {
        buffer_printf(out, strchr(place->host, ':') ? "[%s]:%d" : "%s:%d", place->host,
                      place->port);
    }
}
