#include "base/clock.h"

#include <time.h>

static int64_t read_system(void *context) {
    (void)context;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static int64_t read_variable(void *context) {
    return *(const int64_t *)context;
}

struct clock clock_of_system(void) {
    return (struct clock){read_system, NULL};
}

struct clock clock_of_variable(int64_t *now_ms) {
    return (struct clock){read_variable, now_ms};
}
