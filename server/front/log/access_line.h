/* Reads one line of a web server's access log: bytes in, slices out, no I/O.
 *
 * It knows common and combined logs (also with a virtual host in front or X-Forwarded-For
 * behind), the JSON logs of nginx, Caddy and Traefik, and HAProxy's HTTP log, each with or
 * without a syslog prefix. Every line is judged alone, so formats may be mixed. */
#pragma once

#include "policy/request.h"

/* A text that the line lacks, or gives as "-", has NULL for `data`. The log's escapes are undone.
 * Texts point into the line or into the reader, and last until its next call. */
struct access_line {
    int64_t time_ms;   /* Unix time; a time with no zone is taken as local */
    struct slice peer; /* an address, perhaps with a port; lacking only if `xff` is not */
    struct slice xff;
    struct slice method; /* lacking, as is `path`, when the request line was garbage */
    struct slice path;   /* with its query */
    struct slice host;
    struct slice status; /* three digits; lacking when the proxy sent no answer */
    struct slice referer;
    struct slice ua;
    bool own_refusal; /* the proxy marked the answer as Penstock's, not the site's */
};

/* A zeroed reader is ready. It allocates only when a line is its longest yet. */
struct access_reader {
    struct buffer decoded;
    bool zone_known; /* the local zone's offset, as of one quarter of an hour */
    int64_t zone_quarter;
    int64_t zone_offset_ms;
};

/* `text` may end in LF or CRLF. Returns NULL, or a constant text that says why it is unreadable. */
const char *access_line_read(struct access_reader *reader, struct slice text,
                             struct access_line *line);
void access_reader_free(struct access_reader *reader);

enum { ACCESS_ATTRIBUTES_MAX = 8 };

/* The line's values for engine_ask. `status` comes last, so a CHECK can leave it off by passing
 * one fewer when line->status is present. */
size_t access_line_attributes(const struct access_line *line,
                              struct attribute attributes[ACCESS_ATTRIBUTES_MAX]);
