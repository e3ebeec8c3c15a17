#include "front/status/history.h"

#include "base/duration.h"
#include "engine/stats.h"

#include <stdlib.h>

enum { SECONDS_KEPT = 120 };

struct tally {
    int64_t allowed;
    int64_t denied;
};

struct history {
    const struct engine *engine;
    uv_timer_t timer;
    struct tally total; /* as of the last whole second */
    struct tally seconds[SECONDS_KEPT];
    size_t second_count; /* ever noted */
};

/* A report is no further request. Nearly all are allowed, so they come off that side. */
static struct tally total_of(const struct stats *stats) {
    struct tally total = {.allowed = -stats->reports};
    for (enum cause cause = CAUSE_OK; cause < CAUSE_COUNT; cause++) {
        total.allowed += stats->decisions[true][cause];
        total.denied += stats->decisions[false][cause];
    }
    return total;
}

static void note_second(uv_timer_t *timer) {
    struct history *history = timer->data;
    struct tally total = total_of(engine_stats(history->engine));
    int64_t allowed = total.allowed - history->total.allowed;
    history->seconds[history->second_count++ % SECONDS_KEPT] =
        (struct tally){allowed > 0 ? allowed : 0, total.denied - history->total.denied};
    history->total = total;
}

struct history *history_open(uv_loop_t *loop, const struct engine *engine) {
    struct history *history = must_alloc(sizeof *history);
    history->engine = engine;
    uv_timer_init(loop, &history->timer);
    history->timer.data = history;
    uv_timer_start(&history->timer, note_second, SECOND_MS, SECOND_MS);
    return history;
}

static void free_history(uv_handle_t *timer) {
    free(timer->data);
}

void history_close(struct history *history) {
    uv_close((uv_handle_t *)&history->timer, free_history);
}

void history_add_json(const struct history *history, cJSON *parent, const char *name) {
    cJSON *array = cJSON_AddArrayToObject(parent, name);
    size_t end = history->second_count;
    for (size_t i = end > SECONDS_KEPT ? end - SECONDS_KEPT : 0; i < end; i++) {
        cJSON *row = json_add_row(array);
        json_add_count(row, "allowed", history->seconds[i % SECONDS_KEPT].allowed);
        json_add_count(row, "denied", history->seconds[i % SECONDS_KEPT].denied);
    }
}
