/* JSON logs, in one pass and with no tree: cJSON would allocate for every value, and would refuse
 * a line that was cut off or that has nginx's \xNN escapes. */
#include "front/log/access_parts.h"

/* The object that a key is in. A client names only what is in IN_HEADERS. */
enum place { IN_LINE, IN_REQUEST, IN_HEADERS, IN_RESPONSE_HEADERS, IN_OTHER };

enum target {
    TO_TIME,
    TO_PEER,
    TO_XFF,
    TO_METHOD,
    TO_PATH,
    TO_REQUEST_LINE,
    TO_HOST,
    TO_STATUS,
    TO_REFERER,
    TO_UA,
    TO_MARK,
    TARGET_COUNT
};

enum { DEPTH_MAX = 16 };

struct known_key {
    enum place place;
    enum target target;
    const char *name;
    size_t size;
};

// clang-format off
#define KEY(place, target, name) {place, target, name, sizeof(name) - 1}
// clang-format on

/* Of the keys with one target, the first that has a value holds. */
static const struct known_key KEYS[] = {
    /* Caddy */
    KEY(IN_LINE, TO_TIME, "ts"),
    KEY(IN_REQUEST, TO_PEER, "remote_ip"),
    KEY(IN_REQUEST, TO_PEER, "remote_addr"),
    KEY(IN_REQUEST, TO_METHOD, "method"),
    KEY(IN_REQUEST, TO_PATH, "uri"),
    KEY(IN_REQUEST, TO_HOST, "host"),
    KEY(IN_HEADERS, TO_XFF, "X-Forwarded-For"),
    KEY(IN_HEADERS, TO_REFERER, "Referer"),
    KEY(IN_HEADERS, TO_UA, "User-Agent"),
    KEY(IN_RESPONSE_HEADERS, TO_MARK, "X-Penstock-Status"),
    /* Traefik */
    KEY(IN_LINE, TO_TIME, "StartUTC"),
    KEY(IN_LINE, TO_PEER, "ClientAddr"),
    KEY(IN_LINE, TO_PEER, "ClientHost"),
    KEY(IN_LINE, TO_XFF, "request_X-Forwarded-For"),
    KEY(IN_LINE, TO_METHOD, "RequestMethod"),
    KEY(IN_LINE, TO_PATH, "RequestPath"),
    KEY(IN_LINE, TO_HOST, "RequestHost"),
    KEY(IN_LINE, TO_STATUS, "DownstreamStatus"),
    KEY(IN_LINE, TO_REFERER, "request_Referer"),
    KEY(IN_LINE, TO_UA, "request_User-Agent"),
    KEY(IN_LINE, TO_MARK, "downstream_X-Penstock-Status"),
    /* nginx: its variables' names, then what people often call them */
    KEY(IN_LINE, TO_TIME, "msec"),
    KEY(IN_LINE, TO_TIME, "time_iso8601"),
    KEY(IN_LINE, TO_TIME, "time_local"),
    KEY(IN_LINE, TO_TIME, "time"),
    KEY(IN_LINE, TO_TIME, "timestamp"),
    KEY(IN_LINE, TO_TIME, "@timestamp"),
    KEY(IN_LINE, TO_PEER, "remote_addr"),
    KEY(IN_LINE, TO_PEER, "remote_ip"),
    KEY(IN_LINE, TO_PEER, "client_ip"),
    KEY(IN_LINE, TO_PEER, "client"),
    KEY(IN_LINE, TO_PEER, "ip"),
    KEY(IN_LINE, TO_XFF, "http_x_forwarded_for"),
    KEY(IN_LINE, TO_XFF, "x_forwarded_for"),
    KEY(IN_LINE, TO_XFF, "xff"),
    KEY(IN_LINE, TO_METHOD, "request_method"),
    KEY(IN_LINE, TO_METHOD, "method"),
    KEY(IN_LINE, TO_PATH, "request_uri"),
    KEY(IN_LINE, TO_PATH, "uri"),
    KEY(IN_LINE, TO_PATH, "path"),
    KEY(IN_LINE, TO_PATH, "url"),
    KEY(IN_LINE, TO_REQUEST_LINE, "request"),
    KEY(IN_LINE, TO_HOST, "http_host"),
    KEY(IN_LINE, TO_HOST, "vhost"),
    KEY(IN_LINE, TO_HOST, "host"),
    KEY(IN_LINE, TO_HOST, "server_name"),
    KEY(IN_LINE, TO_STATUS, "status"),
    KEY(IN_LINE, TO_STATUS, "response_status"),
    KEY(IN_LINE, TO_STATUS, "response"),
    KEY(IN_LINE, TO_REFERER, "http_referer"),
    KEY(IN_LINE, TO_REFERER, "http_referrer"),
    KEY(IN_LINE, TO_REFERER, "referer"),
    KEY(IN_LINE, TO_REFERER, "referrer"),
    KEY(IN_LINE, TO_UA, "http_user_agent"),
    KEY(IN_LINE, TO_UA, "user_agent"),
    KEY(IN_LINE, TO_UA, "agent"),
    KEY(IN_LINE, TO_UA, "ua"),
    KEY(IN_LINE, TO_MARK, "penstock"),
};

struct scan {
    struct access_reader *reader;
    struct slice rest;
    struct slice values[TARGET_COUNT];
    const struct known_key *sources[TARGET_COUNT];
};

static const struct known_key *find_key(enum place place, struct slice name) {
    for (size_t i = 0; place != IN_OTHER && i < COUNT_OF(KEYS); i++) {
        const struct known_key *key = &KEYS[i];
        if (key->size == name.size && key->place == place &&
            memcmp(key->name, name.data, name.size) == 0) {
            return key;
        }
    }
    return NULL;
}

static enum place place_inside(enum place place, struct slice name) {
    if (place == IN_LINE && slice_equal(name, SLICE("request"))) {
        return IN_REQUEST;
    }
    if (place == IN_LINE && slice_equal(name, SLICE("resp_headers"))) {
        return IN_RESPONSE_HEADERS;
    }
    return place == IN_REQUEST && slice_equal(name, SLICE("headers")) ? IN_HEADERS : IN_OTHER;
}

/* The next byte that is no space, or NUL at the end. */
static char peek(struct scan *scan) {
    while (scan->rest.size > 0 && (unsigned char)scan->rest.data[0] <= ' ') {
        scan->rest = access_after(scan->rest, 1);
    }
    return scan->rest.size > 0 ? scan->rest.data[0] : '\0';
}

static bool take(struct scan *scan, char byte) {
    if (peek(scan) != byte) {
        return false;
    }
    scan->rest = access_after(scan->rest, 1);
    return true;
}

static void keep(struct scan *scan, const struct known_key *key, struct slice escaped) {
    if (!key || escaped.size == 0 || slice_equal(escaped, SLICE("-"))) {
        return;
    }
    const struct known_key **source = &scan->sources[key->target];
    if (!*source || key < *source) {
        *source = key;
        scan->values[key->target] = access_unescape(scan->reader, escaped);
    }
}

/* Caddy gives each line of a repeated X-Forwarded-For as one text of an array. */
static bool read_joined(struct scan *scan, const struct known_key *key) {
    struct buffer *decoded = &scan->reader->decoded;
    size_t start = decoded->size;
    struct slice part;
    while (peek(scan) == '"' && access_take_quoted(&scan->rest, &part)) {
        if (decoded->size > start) {
            buffer_add_byte(decoded, ',');
        }
        access_decode_backslashes(scan->reader, part);
        take(scan, ',');
    }
    scan->sources[key->target] = key;
    scan->values[key->target] = access_after(buffer_slice(decoded), start);
    return take(scan, ']');
}

static bool read_bare(struct scan *scan, const struct known_key *key) {
    size_t size = 0;
    while (size < scan->rest.size && !strchr(",]} \t", scan->rest.data[size])) {
        size++;
    }
    struct slice word = {scan->rest.data, size};
    scan->rest = access_after(scan->rest, size);
    if (!slice_equal(word, SLICE("null"))) {
        keep(scan, key, word);
    }
    return size > 0;
}

static bool read_value(struct scan *scan, const struct known_key *key, enum place inside,
                       int depth);

static bool read_members(struct scan *scan, enum place place, int depth) {
    while (!take(scan, '}')) {
        struct slice name;
        if (peek(scan) != '"' || !access_take_quoted(&scan->rest, &name) || !take(scan, ':')) {
            return false;
        }
        enum place inside = peek(scan) == '{' ? place_inside(place, name) : IN_OTHER;
        if (!read_value(scan, find_key(place, name), inside, depth + 1)) {
            return false;
        }
        take(scan, ',');
    }
    return true;
}

static bool read_elements(struct scan *scan, const struct known_key *key, int depth) {
    while (!take(scan, ']')) {
        if (!read_value(scan, key, IN_OTHER, depth + 1)) {
            return false;
        }
        take(scan, ',');
    }
    return true;
}

/* `key` says where a text goes, and `inside` what an object's keys mean. */
static bool read_value(struct scan *scan, const struct known_key *key, enum place inside,
                       int depth) {
    if (depth > DEPTH_MAX) {
        return false;
    }
    if (peek(scan) == '"') {
        struct slice text;
        bool whole = access_take_quoted(&scan->rest, &text);
        /* Half of an address or a time is another address or time. */
        if (whole || (key && key->target == TO_UA)) {
            keep(scan, key, text);
        }
        return whole;
    }
    if (take(scan, '{')) {
        return read_members(scan, inside, depth);
    }
    if (take(scan, '[')) {
        return key && key->target == TO_XFF ? read_joined(scan, key)
                                            : read_elements(scan, key, depth);
    }
    return read_bare(scan, key);
}

const char *access_json_read(struct access_reader *reader, struct slice text,
                             struct access_line *line) {
    struct scan scan = {.reader = reader, .rest = text};
    bool whole = read_value(&scan, NULL, IN_LINE, 0);
    const struct slice *values = scan.values;
    if (!values[TO_STATUS].data || !values[TO_TIME].data) {
        if (!whole) {
            return "its JSON is broken or cut off";
        }
        return values[TO_TIME].data ? "its JSON has no status" : "its JSON has no time";
    }
    if (!access_time_read(reader, values[TO_TIME], &line->time_ms)) {
        return "its time is unreadable";
    }
    line->peer = values[TO_PEER];
    line->xff = values[TO_XFF];
    line->method = values[TO_METHOD];
    line->path = values[TO_PATH];
    line->host = values[TO_HOST];
    line->status = values[TO_STATUS];
    line->referer = values[TO_REFERER];
    line->ua = values[TO_UA];
    line->own_refusal = access_is_status(values[TO_MARK]);
    struct slice request = values[TO_REQUEST_LINE];
    if (!line->path.data && access_starts_with(request, '/')) {
        line->path = request;
    } else if (request.data && (!line->path.data || !line->method.data)) {
        access_split_request(request, line);
    }
    return NULL;
}
