#include "engine/lists/fetch_state.h"

#include "base/duration.h"
#include "base/encoding.h"
#include "base/escape.h"

#include <cJSON.h>

enum { FORMAT = 1, DOUBLINGS_MAX = 20 };

// clang-format off
#define FIELD(name) \
    {#name, offsetof(struct fetch_state, name), sizeof(((struct fetch_state *)0)->name)}
// clang-format on
struct member {
    const char *name;
    size_t offset;
    size_t size;
};
static const struct member texts[] = {FIELD(source), FIELD(version), FIELD(error)};
static const struct member numbers[] = {FIELD(count),         FIELD(fetched_at), FIELD(tried_at),
                                        FIELD(failures),      FIELD(pause_ms),   FIELD(not_before),
                                        FIELD(smaller_since), FIELD(wanted_at)};

void fetch_state_write(const struct fetch_state *state, struct buffer *out) {
    const char *start = (const char *)state;
    buffer_printf(out, "{\"format\":%d", FORMAT);
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        buffer_printf(out, ",\"%s\":\"", texts[i].name);
        escape_json(out, slice_of(start + texts[i].offset));
        buffer_add_byte(out, '"');
    }
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        int64_t number;
        memcpy(&number, start + numbers[i].offset, sizeof number);
        buffer_printf(out, ",\"%s\":", numbers[i].name);
        buffer_add_integer(out, number);
    }
    buffer_add_byte(out, '}');
}

static void copy_text(char *out, size_t size, const char *text) {
    struct slice kept = utf8_cut(slice_of(text ? text : ""), size - 1);
    memcpy(out, kept.data, kept.size);
    out[kept.size] = '\0';
}

static int64_t read_number(const cJSON *object, const char *name) {
    const cJSON *item = cJSON_GetObjectItemCaseSensitive(object, name);
    bool fits = cJSON_IsNumber(item) && item->valuedouble >= 0 && item->valuedouble < FOREVER;
    return fits ? (int64_t)item->valuedouble : 0;
}

bool fetch_state_read(struct slice json, struct fetch_state *state) {
    *state = (struct fetch_state){0};
    cJSON *object = cJSON_ParseWithLength(json.data, json.size);
    bool is_known = read_number(object, "format") == FORMAT;
    char *start = (char *)state;
    for (size_t i = 0; is_known && i < COUNT_OF(texts); i++) {
        copy_text(start + texts[i].offset, texts[i].size,
                  cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(object, texts[i].name)));
    }
    for (size_t i = 0; is_known && i < COUNT_OF(numbers); i++) {
        int64_t number = read_number(object, numbers[i].name);
        memcpy(start + numbers[i].offset, &number, sizeof number);
    }
    cJSON_Delete(object);
    return is_known;
}

int64_t fetch_state_due_at(const struct fetch_state *state, int64_t every_ms, int64_t now) {
    bool clock_went_back = state->tried_at > now + HOUR_MS;
    if (state->tried_at == 0 || clock_went_back) {
        return now;
    }
    int64_t pause = state->failures > 0 && state->pause_ms < every_ms ? state->pause_ms : every_ms;
    int64_t asked = state->not_before - state->tried_at;
    return state->tried_at + (asked > pause && asked <= DAY_MS ? asked : pause);
}

void fetch_state_failed(struct fetch_state *state, enum fetch_failure failure, const char *error,
                        int64_t retry_after_ms, int64_t now) {
    /* Some servers block a client that is served twice in half an hour. */
    static const int64_t first_pauses[] = {[FETCH_UNREACHED] = 5 * SECOND_MS,
                                           [FETCH_SERVER_FAULT] = MINUTE_MS,
                                           [FETCH_SERVED] = 31 * MINUTE_MS};
    state->pause_ms = first_pauses[failure]
                      << (state->failures < DOUBLINGS_MAX ? state->failures : DOUBLINGS_MAX);
    state->failures++;
    state->tried_at = now;
    state->not_before = retry_after_ms > 0 ? now + retry_after_ms : 0;
    copy_text(state->error, sizeof state->error, error);
}

void fetch_state_succeeded(struct fetch_state *state, const char *version, int64_t count,
                           int64_t now) {
    struct fetch_state fresh = {.count = count, .fetched_at = now, .tried_at = now};
    copy_text(fresh.source, sizeof fresh.source, state->source);
    copy_text(fresh.version, sizeof fresh.version, version);
    *state = fresh;
}

bool fetch_state_believes_smaller(struct fetch_state *state, int64_t now) {
    if (state->smaller_since == 0) {
        state->smaller_since = now;
    }
    return now - state->smaller_since >= DAY_MS;
}
