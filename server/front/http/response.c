#include "front/http/response.h"

#include "base/escape.h"

/* Bits of a reply's tag. */
enum { OMITS_BODY = 1, SAYS_CLOSE = 2, SAYS_KEEP_ALIVE = 4 };

static const char *phrase_of(int status) {
    static const struct {
        int status;
        const char *phrase;
    } phrases[] = {{200, "OK"},
                   {403, "Forbidden"},
                   {429, "Too Many Requests"},
                   {400, "Bad Request"},
                   {401, "Unauthorized"},
                   {404, "Not Found"},
                   {405, "Method Not Allowed"},
                   {413, "Content Too Large"},
                   {431, "Request Header Fields Too Large"},
                   {503, "Service Unavailable"}};
    for (size_t i = 0; i < COUNT_OF(phrases); i++) {
        if (phrases[i].status == status) {
            return phrases[i].phrase;
        }
    }
    return "Refused";
}

struct stream_reply *http_reply_open(struct stream *stream, const struct http_request *request) {
    struct stream_reply *reply = stream_reply_start(stream);
    uint64_t tag = slice_equal(http_request_method(request), SLICE("HEAD")) ? OMITS_BODY : 0;
    if (!request->keep_alive) {
        tag |= SAYS_CLOSE;
    } else if (request->is_http_1_0) {
        tag |= SAYS_KEEP_ALIVE;
    }
    *stream_reply_tag(reply) = tag;
    return reply;
}

void http_reply_start(struct stream_reply *reply, int status) {
    struct buffer *out = stream_reply_buffer(reply);
    buffer_add(out, SLICE("HTTP/1.1 "));
    buffer_add_integer(out, status);
    buffer_add_byte(out, ' ');
    buffer_add(out, slice_of(phrase_of(status)));
    buffer_add(out, SLICE("\r\n"));
}

void http_reply_header(struct stream_reply *reply, struct slice name, struct slice value) {
    struct buffer *out = stream_reply_buffer(reply);
    buffer_add(out, name);
    buffer_add(out, SLICE(": "));
    buffer_add(out, value);
    buffer_add(out, SLICE("\r\n"));
}

void http_reply_finish(struct stream_reply *reply, struct slice body, int64_t delay_ms) {
    struct buffer *out = stream_reply_buffer(reply);
    uint64_t tag = *stream_reply_tag(reply);
    if (tag & SAYS_CLOSE) {
        buffer_add(out, SLICE("Connection: close\r\n"));
    } else if (tag & SAYS_KEEP_ALIVE) {
        buffer_add(out, SLICE("Connection: keep-alive\r\n"));
    }
    buffer_add(out, SLICE("Content-Length: "));
    buffer_add_integer(out, (int64_t)body.size);
    buffer_add(out, SLICE("\r\n\r\n"));
    if (!(tag & OMITS_BODY)) {
        buffer_add(out, body);
    }
    if (delay_ms > 0) {
        stream_reply_finish_after(reply, delay_ms);
    } else {
        stream_reply_finish(reply);
    }
}

void http_reply_finish_typed(struct stream_reply *reply, struct slice type, struct slice body) {
    http_reply_header(reply, SLICE("Content-Type"), type);
    http_reply_header(reply, SLICE("Cache-Control"), SLICE("no-store"));
    http_reply_header(reply, SLICE("X-Content-Type-Options"), SLICE("nosniff"));
    http_reply_finish(reply, body, 0);
}

void http_reply_finish_error(struct stream_reply *reply, const char *message) {
    struct buffer body = {0};
    buffer_add(&body, SLICE("{\"error\":\""));
    escape_json(&body, slice_of(message));
    buffer_add(&body, SLICE("\"}\n"));
    http_reply_finish_typed(reply, HTTP_TYPE_JSON, buffer_slice(&body));
    buffer_free(&body);
}

void http_reply_error(struct stream_reply *reply, int status, const char *message) {
    http_reply_start(reply, status);
    http_reply_finish_error(reply, message);
}
