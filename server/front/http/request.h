/* Reads HTTP/1 requests from bytes, in any pieces, and keeps only what the routes use. No I/O. */
#pragma once

#include "base/buffer.h"
#include "policy/settings.h"

#include <llhttp.h>

/* Of the head, and of the body. One value is cut at REQUEST_VALUE_MAX long before that. */
enum { HTTP_PART_MAX = 4 * 1024 * 1024, HTTP_METHOD_MAX = 64 };

enum http_header {
    HEADER_HOST,
    HEADER_USER_AGENT,
    HEADER_FORWARDED_FOR,
    HEADER_FORWARDED_URI,
    HEADER_FORWARDED_METHOD,
    HEADER_FORWARDED_HOST,
    HEADER_REAL_IP,
    HEADER_REFERER,
    HEADER_UPGRADE,
    HEADER_WEBSOCKET_KEY,
    HEADER_WEBSOCKET_VERSION,
    HEADER_AUTHORIZATION,
    HEADER_ORIGIN,
    HEADER_EXPECT,
    HEADER_FIXED_COUNT
};

/* The headers to keep: the fixed ones, then those that the settings name. */
struct http_vocabulary {
    struct slice *names;
    size_t count;
    size_t *client_ip_headers; /* the index in `names` of each in the settings */
    size_t *attribute_headers;
    llhttp_settings_t callbacks;
};

void http_vocabulary_init(struct http_vocabulary *vocabulary, const struct http_settings *settings);
void http_vocabulary_free(struct http_vocabulary *vocabulary);

enum http_progress {
    HTTP_INCOMPLETE,
    HTTP_HEAD_READ, /* go on reading if `has_body`, or start the next request */
    HTTP_BODY_READ,
    HTTP_INVALID, /* see `fault_status` and `fault` */
};

struct http_span {
    uint32_t start;
    uint32_t size;
    bool present;
};

struct http_request {
    bool has_body;
    bool keep_alive;
    bool is_http_1_0;
    int fault_status;
    const char *fault;
    struct buffer body;

    /* The rest is the reader's own. */
    const struct http_vocabulary *vocabulary;
    llhttp_t parser;
    enum { READING_METHOD, READING_HEAD, READING_BODY } phase;
    size_t bytes_read; /* of this phase */
    struct buffer texts;
    struct buffer forwarded_for;
    struct http_span method;
    struct http_span target;
    struct http_span *headers;
    struct http_span *current; /* the header whose value is being read; NULL to skip it */
    char name[128];
    size_t name_size;
};

void http_request_init(struct http_request *request, const struct http_vocabulary *vocabulary);
void http_request_free(struct http_request *request);
/* Forgets this request, to read the next. */
void http_request_reset(struct http_request *request);

/* Takes bytes off the front of *input: all of them if it returns HTTP_INCOMPLETE. */
enum http_progress http_request_read(struct http_request *request, struct slice *input);

struct slice http_request_method(const struct http_request *request);
/* With the query, and without the scheme and host of the absolute form. */
struct slice http_request_target(const struct http_request *request);
/* `data` is NULL if it is absent. Of repeats the first holds, but X-Forwarded-For's are joined. */
struct slice http_request_header(const struct http_request *request, size_t header);
size_t http_request_memory(const struct http_request *request);
