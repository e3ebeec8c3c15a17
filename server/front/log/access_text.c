/* The two formats of words and quotes:
 *
 *   [vhost] peer ident user [time] "request" status size ["referer" "agent" ["xff"]] [mark]
 *   peer:port [time] frontend backend/server timers status … [{captures}] "request" [mark]
 *
 * The mark of a refusal is a last word "penstock=429". Servers escape the quotes in what a client
 * sends, so a client's text cannot end a quoted field and pose as the mark. */
#include "front/log/access_parts.h"

static const char *const UNKNOWN_FORMAT =
    "it is in no known format (common, combined, HAProxy's, or one JSON object a line)";
static const char *const BAD_TIME = "its time is unreadable";

static bool take_quoted_field(struct slice *rest, struct slice *inside) {
    if (!access_starts_with(*rest, '"')) {
        return false;
    }
    access_take_quoted(rest, inside);
    while (access_starts_with(*rest, ' ')) {
        *rest = access_after(*rest, 1);
    }
    return true;
}

static bool ends_in_mark(struct slice rest) {
    struct slice word = {0};
    while (rest.size > 0) {
        /* A field such as name="a b" holds a client's spaces too. */
        struct slice start = rest;
        word = access_take_word(&rest);
        const char *quote = memchr(word.data, '"', word.size);
        if (quote) {
            rest = access_after(start, (size_t)(quote - start.data));
            take_quoted_field(&rest, &word);
            word = (struct slice){0};
        }
    }
    struct slice mark = SLICE("penstock=");
    return slice_starts_with(word, mark) && access_is_status(access_after(word, mark.size));
}

static bool ends_in_address(struct slice list) {
    const char *comma = list.size > 0 ? memrchr(list.data, ',', list.size) : NULL;
    struct address address;
    return address_parse(access_after(list, comma ? (size_t)(comma + 1 - list.data) : 0), &address);
}

static void read_tail(struct access_reader *reader, struct slice rest, struct access_line *line) {
    struct slice field;
    if (take_quoted_field(&rest, &field)) {
        line->referer = access_unescape(reader, field);
    }
    if (take_quoted_field(&rest, &field)) {
        line->ua = access_unescape(reader, field);
    }
    if (take_quoted_field(&rest, &field) && ends_in_address(field)) {
        line->xff = access_unescape(reader, field);
    }
    line->own_refusal = ends_in_mark(rest);
}

static void read_client(struct slice head, struct access_line *line) {
    struct slice first = access_take_word(&head);
    if (slice_ends_with(first, SLICE(","))) {
        /* X-Forwarded-For, logged in the place of the peer. */
        struct slice last = first;
        while (slice_ends_with(last, SLICE(","))) {
            last = access_take_word(&head);
        }
        line->xff = (struct slice){first.data, (size_t)(last.data + last.size - first.data)};
        return;
    }
    struct slice second = access_take_word(&head);
    bool has_host = second.size > 1 && (ends_in_address(second) || !ends_in_address(first));
    line->peer = has_host ? second : first;
    line->host = has_host ? first : (struct slice){0};
}

/* The user's name is a client's text, with any spaces and brackets, so the time is found from
 * the quote that follows it. */
static const char *read_common(struct access_reader *reader, struct slice text,
                               struct access_line *line) {
    const char *close = memmem(text.data, text.size, "] \"", 3);
    const char *open = close ? memrchr(text.data, '[', (size_t)(close - text.data)) : NULL;
    if (!open) {
        return UNKNOWN_FORMAT;
    }
    struct slice time = {open + 1, (size_t)(close - open - 1)};
    if (!access_time_read(reader, time, &line->time_ms)) {
        return BAD_TIME;
    }
    read_client((struct slice){text.data, (size_t)(open - text.data)}, line);

    struct slice rest = access_after(text, (size_t)(close + 2 - text.data));
    struct slice request = {0};
    take_quoted_field(&rest, &request);
    line->status = access_take_word(&rest);
    if (!access_is_status(line->status) && !slice_equal(line->status, SLICE("-"))) {
        return "it has no status after the request";
    }
    access_split_request(access_unescape(reader, request), line);
    access_take_word(&rest);
    read_tail(reader, rest, line);
    return NULL;
}

static bool is_host(struct slice value) {
    for (size_t i = 0; i < value.size; i++) {
        char c = value.data[i];
        if (!ascii_is_letter(c) && !ascii_is_digit(c) && c != '.' && c != '-' && c != ':') {
            return false;
        }
    }
    return value.size > 0 && memchr(value.data, '.', value.size) && !ends_in_address(value);
}

/* The log does not name the headers that HAProxy captured, so their shapes have to. None is taken
 * for X-Forwarded-For, as a client can give any header that shape. */
static struct slice *field_of_capture(struct slice value, struct access_line *line) {
    const char *slash = value.size > 1 ? memchr(value.data, '/', value.size - 1) : NULL;
    if (!slash) {
        return is_host(value) ? &line->host : NULL;
    }
    if (slash[1] == '/') {
        /* A crawler's agent often holds the address of a page about it. */
        return memchr(value.data, ' ', (size_t)(slash - value.data)) ? &line->ua : &line->referer;
    }
    return ascii_is_digit(slash[1]) && !ascii_is_digit(value.data[0]) ? &line->ua : NULL;
}

static void read_captures(struct access_reader *reader, struct slice captures,
                          struct access_line *line) {
    while (captures.size > 0) {
        struct slice value;
        slice_cut(&captures, '|', &value);
        struct slice *field = field_of_capture(value, line);
        if (field && !field->data) {
            *field = access_decode_hashes(reader, value);
        }
    }
}

static const char *read_haproxy(struct access_reader *reader, struct slice rest,
                                struct access_line *line) {
    line->peer = access_take_word(&rest);
    /* An IPv6 peer has no brackets around it, so its port is dropped here. */
    const char *colon = memrchr(line->peer.data, ':', line->peer.size);
    if (colon && !slice_starts_with(line->peer, SLICE("unix:"))) {
        line->peer.size = (size_t)(colon - line->peer.data);
    }
    struct slice time;
    slice_cut(&rest, ']', &time);
    if (!access_time_read(reader, access_after(time, 1), &line->time_ms)) {
        return BAD_TIME;
    }
    for (int word = 0; word < 4; word++) {
        access_take_word(&rest);
    }
    line->status = access_take_word(&rest);
    struct slice middle;
    if (!slice_cut(&rest, '"', &middle)) {
        return "it is a line of HAProxy's with no HTTP request";
    }
    struct slice captures;
    if (slice_cut(&middle, '{', &captures) && slice_cut(&middle, '}', &captures)) {
        read_captures(reader, captures, line);
    }
    struct slice request;
    slice_cut(&rest, '"', &request);
    access_split_request(access_decode_hashes(reader, request), line);
    read_tail(reader, slice_trim(rest), line);
    return NULL;
}

const char *access_text_read(struct access_reader *reader, struct slice text,
                             struct access_line *line) {
    if (text.size == 0) {
        return UNKNOWN_FORMAT;
    }
    struct slice rest = text;
    access_take_word(&rest);
    bool time_is_second = access_starts_with(rest, '[') && rest.size > 3 && rest.data[3] == '/';
    return time_is_second ? read_haproxy(reader, text, line) : read_common(reader, text, line);
}
