#include "replay/timeline.h"

#include "base/duration.h"

/* From 1 s through 5 s, 10 s, 30 s, 1 m and so on to 1 d; after that it doubles. */
static const int factors[] = {5, 2, 3, 2, 5, 2, 3, 2, 3, 2, 2, 2};

static void widen(struct timeline *timeline) {
    struct timeline old = *timeline;
    int factor = (size_t)old.widenings < COUNT_OF(factors) ? factors[old.widenings] : 2;
    *timeline = (struct timeline){.step_ms = old.step_ms * factor, .widenings = old.widenings + 1};
    timeline->start_ms = old.start_ms - old.start_ms % timeline->step_ms;
    for (int i = 0; i < old.count; i++) {
        int64_t place = (old.start_ms + i * old.step_ms - timeline->start_ms) / timeline->step_ms;
        timeline->steps[place].allowed += old.steps[i].allowed;
        timeline->steps[place].denied += old.steps[i].denied;
        timeline->count = (int)place + 1;
    }
}

void timeline_add(struct timeline *timeline, int64_t now, bool allowed) {
    if (timeline->count == 0) {
        timeline->step_ms = SECOND_MS;
        timeline->start_ms = now - now % SECOND_MS;
    }
    while (now - timeline->start_ms >= TIMELINE_STEPS * timeline->step_ms) {
        widen(timeline);
    }
    timeline->count = (int)((now - timeline->start_ms) / timeline->step_ms) + 1;
    timeline->steps[timeline->count - 1].allowed += allowed;
    timeline->steps[timeline->count - 1].denied += !allowed;
}
