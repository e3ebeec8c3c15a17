#include "front/http/json_values.h"

#include "base/duration.h"
#include "base/escape.h"

#include <cjson/cJSON.h>

static bool is_surrogate(struct slice text, size_t at, const char *second_digits) {
    return at + 6 <= text.size && memcmp(text.data + at, "\\u", 2) == 0 &&
           ascii_lower(text.data[at + 2]) == 'd' &&
           memchr(second_digits, ascii_lower(text.data[at + 3]), 4);
}

/* cJSON ends a text at \u0000 and fails on half a surrogate pair. Either may come from a client,
 * who must not escape its check that way, so both become U+FFFD. Returns the bytes to pass over. */
static size_t mend_escape(struct buffer *body, size_t at) {
    struct slice text = buffer_slice(body);
    bool is_high = is_surrogate(text, at, "89ab");
    if (is_high && is_surrogate(text, at + 6, "cdef")) {
        return 12;
    }
    if (is_high || is_surrogate(text, at, "cdef") ||
        (at + 6 <= text.size && memcmp(text.data + at, "\\u0000", 6) == 0)) {
        memcpy(body->data + at + 2, "fffd", 4); // NOLINT(bugprone-not-null-terminated-result)
    }
    return 2;
}

/* Counts the values before cJSON builds them: a million small ones would stall the loop. */
static size_t survey(struct buffer *body) {
    size_t values = 0;
    bool in_text = false;
    for (size_t at = 0; at < body->size;) {
        char c = body->data[at];
        in_text ^= c == '"';
        values += !in_text && (c == ',' || c == '[' || c == '{');
        at += c == '\\' ? mend_escape(body, at) : 1;
    }
    return values;
}

/* `data` is NULL for what is no value. Past FOREVER a number has lost its last digits. */
static struct slice text_of(const cJSON *value, struct arena *arena) {
    if (cJSON_IsString(value)) {
        return arena_copy(arena, slice_of(value->valuestring));
    }
    if (cJSON_IsBool(value)) {
        return cJSON_IsTrue(value) ? SLICE("true") : SLICE("false");
    }
    double number = value->valuedouble;
    if (!cJSON_IsNumber(value) || number < (double)-FOREVER || number > (double)FOREVER ||
        number != (double)(int64_t)number) {
        return (struct slice){0};
    }
    char digits[INTEGER_TEXT_SIZE];
    return arena_copy(arena, (struct slice){digits, integer_format((int64_t)number, digits)});
}

static bool add_value(const cJSON *member, const cJSON *value, struct arena *arena,
                      struct attribute *attributes, size_t *count) {
    if (cJSON_IsNull(value)) {
        return true;
    }
    struct slice text = text_of(value, arena);
    attributes[(*count)++] = (struct attribute){arena_copy(arena, slice_of(member->string)), text};
    return text.data != NULL;
}

static bool add_member(const cJSON *member, struct arena *arena, struct attribute *attributes,
                       size_t *count) {
    if (!cJSON_IsArray(member) || field_of_name(slice_of(member->string)) != FIELD_XFF) {
        return add_value(member, member, arena, attributes, count);
    }
    for (const cJSON *line = member->child; line; line = line->next) {
        if (!add_value(member, line, arena, attributes, count)) {
            return false;
        }
    }
    return true;
}

bool json_values_read(struct buffer *body, struct arena *arena, struct attribute *attributes,
                      size_t *count, struct buffer *error) {
    *count = 0;
    if (survey(body) > REQUEST_VALUES_MAX) {
        buffer_printf(error, "a request has %d values at most", REQUEST_VALUES_MAX);
        return false;
    }
    cJSON *root = cJSON_ParseWithOpts(buffer_text(body), NULL, true);
    bool good = cJSON_IsObject(root);
    if (!good) {
        buffer_printf(error, "the body must be one JSON object, such as {\"ip\":\"203.0.113.9\"}");
    }
    for (const cJSON *member = good ? root->child : NULL; member && good; member = member->next) {
        good = add_member(member, arena, attributes, count);
        if (!good) {
            escape_quoted(error, slice_of(member->string));
            buffer_printf(error, " must be a string, a whole number below 2^53, a boolean or null");
        }
    }
    cJSON_Delete(root);
    return good;
}
