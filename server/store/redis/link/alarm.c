#include "store/redis/link/alarm.h"

#include "base/alloc.h"
#include "base/hash.h"

#include <stdlib.h>

enum { FIRST_BACKOFF_MS = 25, DOUBLINGS_MAX = 20 };

struct alarm {
    uv_timer_t timer;
    int64_t due; /* INT64_MAX when not set */
    int64_t read_until;
    alarm_rang *rang;
    void *context;
};

static void ring(uv_timer_t *timer) {
    struct alarm *alarm = timer->data;
    alarm->due = INT64_MAX;
    alarm->rang(alarm->context, alarm->read_until);
}

/* Timers run before the loop polls. One more millisecond puts a poll in between. */
static void ring_after_poll(uv_timer_t *timer) {
    struct alarm *alarm = timer->data;
    alarm->read_until = alarm_now();
    uv_timer_start(timer, ring, 1, 0);
}

struct alarm *alarm_open(uv_loop_t *loop, alarm_rang *rang, void *context) {
    struct alarm *alarm = must_alloc(sizeof *alarm);
    *alarm = (struct alarm){.due = INT64_MAX, .rang = rang, .context = context};
    uv_timer_init(loop, &alarm->timer);
    alarm->timer.data = alarm;
    return alarm;
}

static void free_alarm(uv_handle_t *handle) {
    free(handle->data);
}

void alarm_close(struct alarm *alarm) {
    uv_close((uv_handle_t *)&alarm->timer, free_alarm);
}

void alarm_no_later_than(struct alarm *alarm, int64_t moment) {
    if (moment >= alarm->due) {
        return;
    }
    alarm->due = moment;
    int64_t delay = moment - (int64_t)uv_now(alarm->timer.loop);
    uv_timer_start(&alarm->timer, ring_after_poll, delay > 0 ? (uint64_t)delay : 0, 0);
}

void alarm_set(struct alarm *alarm, int64_t delay_ms) {
    alarm->due = INT64_MAX;
    alarm_no_later_than(alarm, alarm_now() + delay_ms);
}

void alarm_stop(struct alarm *alarm) {
    alarm->due = INT64_MAX;
    uv_timer_stop(&alarm->timer);
}

int64_t alarm_backoff_ms(unsigned failures, int64_t max_ms) {
    int64_t pause = (int64_t)FIRST_BACKOFF_MS
                    << (failures < DOUBLINGS_MAX ? failures : DOUBLINGS_MAX);
    if (pause > max_ms) {
        pause = max_ms;
    }
    return pause - (int64_t)(random_number() % (uint64_t)(pause / 2 + 1));
}
