#include "front/log/access_parts.h"

static bool is_address(struct slice text) {
    struct address address;
    return address_parse(text, &address);
}

static struct slice drop_priority(struct slice text) {
    size_t end = 1;
    while (end < text.size && end < 4 && ascii_is_digit(text.data[end])) {
        end++;
    }
    bool found = access_starts_with(text, '<') && end < text.size && text.data[end] == '>';
    return found ? access_after(text, end + 1) : text;
}

/* RFC 5424: version, time, host, program, process, message id, structured data. */
static struct slice drop_structured_header(struct slice text) {
    for (int word = 0; word < 6; word++) {
        access_take_word(&text);
    }
    while (access_starts_with(text, '[')) {
        size_t end = 1;
        while (end < text.size && text.data[end] != ']') {
            end += text.data[end] == '\\' ? 2 : 1;
        }
        text = access_after(text, end + 1);
    }
    access_take_word(&text);
    return text;
}

/* Drops "program[pid]: " and perhaps a host before it. An IPv6 address may end in a colon too. */
static struct slice drop_tag(struct slice text, int words_most) {
    struct slice rest = text;
    for (int i = 0; i < words_most && !access_starts_with(rest, '{'); i++) {
        struct slice word = access_take_word(&rest);
        if (word.size > 1 && word.data[word.size - 1] == ':' && word.data[word.size - 2] != ':' &&
            !slice_equal(word, SLICE("unix:"))) {
            return rest;
        }
    }
    return text;
}

static struct slice drop_syslog_prefix(struct slice line) {
    struct slice text = drop_priority(line);
    if (text.size < 16) {
        return text;
    }
    const char *start = text.data;
    if (start[0] == '1' && start[1] == ' ') {
        return drop_structured_header(text);
    }
    if (start[3] == ' ' && start[6] == ' ' && start[9] == ':' && start[12] == ':') {
        text = access_after(text, sizeof "Dec 21 12:41:36" - 1);
        access_take_word(&text);
        return drop_tag(text, 2);
    }
    if (start[4] == '-' && start[7] == '-' && start[10] == 'T' && start[13] == ':') {
        access_take_word(&text);
        return drop_tag(text, 2);
    }
    return drop_tag(text, 1);
}

static bool is_method(struct slice word) {
    for (size_t i = 0; i < word.size; i++) {
        char c = word.data[i];
        if (!ascii_is_letter(c) && c != '-' && c != '_') {
            return false;
        }
    }
    return word.size > 0;
}

void access_split_request(struct slice request, struct access_line *line) {
    struct slice method = access_take_word(&request);
    if (!is_method(method) || request.size == 0) {
        return;
    }
    const char *space = memrchr(request.data, ' ', request.size);
    if (space) {
        size_t size = (size_t)(space - request.data);
        if (slice_starts_with(access_after(request, size), SLICE(" HTTP/"))) {
            request.size = size;
        }
    }
    line->method = method;
    line->path = request;
}

static void drop_if_blank(struct slice *text) {
    if (text->size == 0 || (text->size == 1 && text->data[0] == '-')) {
        *text = (struct slice){0};
    }
}

static const char *finish(struct access_line *line) {
    struct slice *texts[] = {&line->peer, &line->xff,     &line->method, &line->path,
                             &line->host, &line->referer, &line->ua};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        drop_if_blank(texts[i]);
    }
    if (!access_is_status(line->status) || line->status.data[0] == '0') {
        line->status = (struct slice){0};
    }
    if (slice_starts_with(line->peer, SLICE("unix:")) || slice_equal(line->peer, SLICE("@"))) {
        line->peer = (struct slice){0};
    }
    if (!line->peer.data) {
        return line->xff.data ? NULL : "it has no client address";
    }
    return is_address(line->peer) ? NULL : "its client is not an IP address";
}

const char *access_line_read(struct access_reader *reader, struct slice text,
                             struct access_line *line) {
    *line = (struct access_line){0};
    while (text.size > 0 && (unsigned char)text.data[text.size - 1] <= ' ') {
        text.size--;
    }
    if (text.size == 0) {
        return "it is empty";
    }
    reader->decoded.size = 0;
    buffer_reserve(&reader->decoded, text.size);

    text = slice_trim(drop_syslog_prefix(text));
    const char *fault = access_starts_with(text, '{') ? access_json_read(reader, text, line)
                                                      : access_text_read(reader, text, line);
    return fault ? fault : finish(line);
}

void access_reader_free(struct access_reader *reader) {
    buffer_free(&reader->decoded);
}

size_t access_line_attributes(const struct access_line *line,
                              struct attribute attributes[ACCESS_ATTRIBUTES_MAX]) {
    const struct attribute all[ACCESS_ATTRIBUTES_MAX] = {
        {SLICE("ip"), line->peer},         {SLICE("xff"), line->xff},
        {SLICE("method"), line->method},   {SLICE("path"), line->path},
        {SLICE("host"), line->host},       {SLICE("ua"), line->ua},
        {SLICE("referer"), line->referer}, {SLICE("status"), line->status}};
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(all); i++) {
        if (all[i].value.data) {
            attributes[count++] = all[i];
        }
    }
    return count;
}
