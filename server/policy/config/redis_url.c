#include "policy/config/redis_url.h"

#include "base/address.h"
#include "base/encoding.h"

#include <ctype.h>
#include <sys/un.h>

enum { REDIS_PORT = 6379, SENTINEL_PORT = 26379, SERVERS_MAX = 32, HOST_MAX = 253 };

static const struct scheme {
    const char *prefix;
    int kind;
    bool tls;
} schemes[] = {
    {"redis://", REDIS_TCP, false},
    {"rediss://", REDIS_TCP, true},
    {"redis+sentinel://", REDIS_SENTINEL, false},
    {"rediss+sentinel://", REDIS_SENTINEL, true},
    {"unix://", REDIS_UNIX, false},
};

static bool is_host_name(struct slice host) {
    for (size_t i = 0; i < host.size; i++) {
        char letter = host.data[i];
        if (!isalnum((unsigned char)letter) && letter != '.' && letter != '-' && letter != '_') {
            return false;
        }
    }
    return host.size <= HOST_MAX;
}

bool host_and_port_parse(struct slice text, struct slice *host, int *port) {
    bool has_port;
    if (slice_starts_with(text, SLICE("["))) {
        struct address address;
        struct slice between;
        text = (struct slice){text.data + 1, text.size - 1};
        if (!slice_cut(&text, ']', host) || !address_parse(*host, &address)) {
            return false;
        }
        has_port = slice_cut(&text, ':', &between);
        if (between.size > 0) {
            return false;
        }
    } else {
        has_port = slice_cut(&text, ':', host);
        if (!is_host_name(*host)) {
            return false;
        }
    }
    int64_t number = *port;
    bool good = !has_port || (slice_to_count(text, UINT16_MAX, &number) && number > 0);
    *port = (int)number;
    return good;
}

/* An empty text leaves *decoded alone. */
static const char *decode(struct slice text, const char **decoded, struct arena *arena) {
    char *out = arena_alloc(arena, text.size + 1);
    size_t size = 0;
    for (size_t i = 0; i < text.size; i++) {
        char byte = text.data[i];
        if (byte == '%') {
            int escaped = hex_read(text, i + 1, 2);
            if (escaped < 0) {
                return "a '%' in a URL starts an escape; write it as %25";
            }
            byte = (char)escaped;
            i += 2;
        }
        if (byte == 0) {
            return "the URL holds a NUL";
        }
        out[size++] = byte;
    }
    if (size > 0) {
        *decoded = out;
    }
    return NULL;
}

/* "user:password", ":password", or the password alone, as redis-cli reads it. */
static const char *read_credentials(struct slice text, struct redis_settings *redis,
                                    struct arena *arena) {
    struct slice first;
    if (!slice_cut(&text, ':', &first)) {
        return decode(first, &redis->password, arena);
    }
    const char *wrong = decode(first, &redis->user, arena);
    return wrong ? wrong : decode(text, &redis->password, arena);
}

static const char *read_endpoints(struct slice text, struct redis_settings *redis,
                                  struct arena *arena) {
    bool sentinel = redis->kind == REDIS_SENTINEL;
    struct redis_endpoint *endpoints = arena_alloc(arena, SERVERS_MAX * sizeof *endpoints);
    size_t count = 0;
    for (bool more = true; more; count++) {
        if (count == SERVERS_MAX) {
            return "it names more than 32 servers";
        }
        struct slice part;
        struct slice host;
        more = slice_cut(&text, ',', &part);
        endpoints[count].port = sentinel ? SENTINEL_PORT : REDIS_PORT;
        if (!host_and_port_parse(part, &host, &endpoints[count].port) || host.size == 0) {
            return "a server is written host, host:port or [IPv6]:port, with a port up to 65535";
        }
        endpoints[count].host = arena_copy(arena, host).data;
    }
    redis->endpoints = endpoints;
    redis->endpoint_count = count;
    return NULL;
}

static const char *read_database(struct slice text, struct redis_settings *redis) {
    int64_t database = redis->database;
    if (text.size > 0 && !slice_to_count(text, INT32_MAX, &database)) {
        return "the database, after the last '/', is a number";
    }
    redis->database = (int)database;
    return NULL;
}

static const char *read_location(struct slice text, struct redis_settings *redis,
                                 struct arena *arena) {
    if (memchr(text.data, '?', text.size)) {
        return "it takes no '?' options; set them as keys beside 'url'";
    }
    if (redis->kind == REDIS_UNIX) {
        if (!slice_starts_with(text, SLICE("/")) ||
            text.size >= sizeof((struct sockaddr_un){0}.sun_path)) {
            return "write unix:///path, with a path of at most 107 bytes";
        }
        return decode(text, &redis->path, arena);
    }
    struct slice part;
    slice_cut(&text, '/', &part);
    const char *wrong = read_endpoints(part, redis, arena);
    if (!wrong && redis->kind == REDIS_SENTINEL) {
        slice_cut(&text, '/', &part);
        wrong = part.size == 0 ? "the primary's name is missing: redis+sentinel://host:port/name"
                               : decode(part, &redis->primary_name, arena);
    }
    return wrong ? wrong : read_database(text, redis);
}

static const struct scheme *find_scheme(struct slice url) {
    for (size_t i = 0; i < COUNT_OF(schemes); i++) {
        struct slice prefix = slice_of(schemes[i].prefix);
        if (url.size >= prefix.size &&
            slice_equal_nocase((struct slice){url.data, prefix.size}, prefix)) {
            return &schemes[i];
        }
    }
    return NULL;
}

const char *redis_url_parse(struct slice url, struct redis_settings *redis, struct arena *arena) {
    url = slice_trim(url);
    const struct scheme *scheme = find_scheme(url);
    if (!scheme) {
        return "it starts with redis://, rediss://, unix:// or redis+sentinel://";
    }
    redis->kind = scheme->kind;
    redis->tls = scheme->tls;
    size_t prefix_size = strlen(scheme->prefix);
    struct slice rest = {url.data + prefix_size, url.size - prefix_size};

    /* The last '@' ends the credentials, so a password with a bare '@' or '/' stays hidden. */
    bool is_bare_path = scheme->kind == REDIS_UNIX && slice_starts_with(rest, SLICE("/"));
    const char *at = is_bare_path ? NULL : memrchr(rest.data, '@', rest.size);
    if (at) {
        size_t size = (size_t)(at - rest.data);
        const char *wrong = read_credentials((struct slice){rest.data, size}, redis, arena);
        if (wrong) {
            return wrong;
        }
        rest = (struct slice){at + 1, rest.size - size - 1};
    }
    char *shown = arena_alloc(arena, prefix_size + rest.size + 1);
    memcpy(mempcpy(shown, scheme->prefix, prefix_size), rest.data, rest.size);
    redis->shown_url = shown;
    return read_location(rest, redis, arena);
}
