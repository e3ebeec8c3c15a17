#include "base/json.h"

#include "base/duration.h"
#include "base/escape.h"

static void add_raw(cJSON *parent, const char *name, const char *raw) {
    if (name) {
        cJSON_AddRawToObject(parent, name, raw);
    } else {
        cJSON_AddItemToArray(parent, cJSON_CreateRaw(raw));
    }
}

void json_add_count(cJSON *parent, const char *name, int64_t count) {
    char text[INTEGER_TEXT_SIZE + 1] = {0};
    integer_format(count, text);
    add_raw(parent, name, text);
}

void json_add_text(cJSON *parent, const char *name, struct slice text) {
    struct buffer quoted = {0};
    buffer_add_byte(&quoted, '"');
    escape_json(&quoted, text);
    buffer_add_byte(&quoted, '"');
    add_raw(parent, name, text.data ? buffer_text(&quoted) : "null");
    buffer_free(&quoted);
}

void json_add_moment(cJSON *parent, const char *name, int64_t unix_ms) {
    struct buffer text = {0};
    if (unix_ms != 0) {
        moment_format(&text, unix_ms);
    }
    json_add_text(parent, name, buffer_slice(&text));
    buffer_free(&text);
}

cJSON *json_add_row(cJSON *array) {
    cJSON *row = cJSON_CreateObject();
    cJSON_AddItemToArray(array, row);
    return row;
}

void json_finish(cJSON *root, struct buffer *out) {
    char *text = cJSON_PrintUnformatted(root);
    buffer_add(out, slice_of(text));
    cJSON_free(text);
    cJSON_Delete(root);
}
