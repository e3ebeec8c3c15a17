/* A request: named values, cleaned once so that every rule sees the same thing. */
#pragma once

#include "base/address.h"
#include "base/alloc.h"
#include "base/buffer.h"
#include "policy/request/findings.h"

enum { REQUEST_VALUE_MAX = 64 * 1024, REQUEST_VALUES_MAX = 1024 };

/* A value as a front received it. */
struct attribute {
    struct slice name;
    struct slice value;
};

enum event { EVENT_REQUEST, EVENT_CONNECT, EVENT_RESPONSE };

enum field {
    FIELD_IP,
    FIELD_XFF,
    FIELD_REAL_IP,
    FIELD_METHOD,
    FIELD_HOST,
    FIELD_UPGRADE,
    FIELD_PATH,
    FIELD_UA,
    FIELD_REFERER,
    FIELD_STATUS,
    FIELD_COST,
    FIELD_EVENT,
    FIELD_OTHER
};

/* A name that was looked up once. Names have no case; `text` is the lower-case form. */
struct value_name {
    struct slice text;
    enum field field;
};

struct client_ip_settings {
    const struct address_range *trusted_proxies;
    size_t trusted_count;
    unsigned ipv6_prefix;
};

enum client_source { CLIENT_NONE, CLIENT_FROM_PEER, CLIENT_FROM_XFF, CLIENT_FROM_REAL_IP };

/* A value whose `data` is NULL is lacking; an empty one is present. */
struct request {
    /* FIELD_IP is the client in its one spelling. Method, host, upgrade and path are lower case. */
    struct slice fields[FIELD_OTHER];
    struct slice path_as_sent; /* only the query dropped */
    struct slice path_as_sent_lower;
    struct slice method_as_sent;
    const struct attribute *others;
    size_t other_count;
    struct findings *findings; /* NULL if no value is long */

    enum event event;
    int64_t cost; /* anything above RATE_COUNT_MAX is held as twice that: it can never fit */

    enum client_source client_source;
    struct address client;
    struct slice client_subject; /* the address as it is counted: IPv6 by its prefix */
    bool has_peer;
    struct address peer;
    bool forwarded_ignored; /* xff or real_ip came from a peer that is no trusted proxy */
};

enum field field_of_name(struct slice name);
struct slice field_name(enum field field);
/* Whether a config or a subject may use this name: 1 to 64 letters, digits, '_', '-' and '.'. */
bool value_name_is_valid(struct slice name);
const char *event_name(enum event event);

/* Copies what it keeps into `arena`. On bad input, says why in `error` and returns false.
 * Of a repeated name the first value holds, but `xff` is joined and the last `real_ip` holds. */
bool request_read(struct request *request, const struct attribute *attributes, size_t count,
                  const struct client_ip_settings *settings, struct arena *arena,
                  struct buffer *error);

struct slice request_value(const struct request *request, const struct value_name *name);
/* Cleans one value as request_read would (a path, a host), for patterns and typed subjects. */
struct slice request_clean_value(enum field field, struct slice value, struct arena *arena);
/* Whether the field is held in lower case and so compared without case. */
bool field_ignores_case(enum field field);
bool client_ip_trusts(const struct client_ip_settings *settings, const struct address *peer);
