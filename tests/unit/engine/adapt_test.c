#include "unit/unit.h"

#include "engine/decide/adapt.h"

#include <math.h>

enum { STEP_MS = 100 };
static const struct adapt terms = {{"load", 4}, .target = 70, .floor = 0.1, .stale_ms = 30000};

/* A server whose load is `overload` times the target at the whole limit. The load follows the
 * limit with a lag, and is reported once a second. */
struct server {
    struct adaptation adaptation;
    double lag_s;
    double load;
    int64_t now;
    double lowest_share;
    double highest_share;
    double largest_step;
};

static double run(struct server *server, double overload, int seconds) {
    server->lowest_share = server->highest_share = adaptation_share(&server->adaptation);
    for (int step = 0; step < seconds * 1000 / STEP_MS; step++) {
        double share = adaptation_share(&server->adaptation);
        server->load +=
            (overload * terms.target * share - server->load) / (1 + server->lag_s * 1000 / STEP_MS);
        server->now += STEP_MS;
        if (server->now % 1000 == 0) {
            adaptation_read(&server->adaptation, server->load, server->now);
        }
        adaptation_step(&server->adaptation, &terms, server->now, STEP_MS);
        double next = adaptation_share(&server->adaptation);
        server->lowest_share = fmin(server->lowest_share, next);
        server->highest_share = fmax(server->highest_share, next);
        server->largest_step = fmax(server->largest_step, fabs(next - share));
    }
    return adaptation_share(&server->adaptation);
}

TEST(it_settles_on_the_target_without_oscillating) {
    static const double lags[] = {0, 1, 3, 10};
    static const double overloads[] = {1.2, 2, 5};
    for (size_t i = 0; i < COUNT_OF(lags); i++) {
        for (size_t j = 0; j < COUNT_OF(overloads); j++) {
            struct server server = {.lag_s = lags[i], .load = terms.target};
            double right_share = 1 / overloads[j];
            run(&server, overloads[j], 90);
            assert_true(server.lowest_share > right_share * 0.9);
            assert_true(server.largest_step < 0.1);
            run(&server, overloads[j], 600);
            assert_true(server.lowest_share > right_share * 0.98);
            assert_true(server.highest_share < right_share * 1.02);
        }
    }
}

TEST(it_stops_at_the_floor_and_recovers_without_having_wound_up) {
    struct server server = {.lag_s = 1};
    assert_true(fabs(run(&server, 100, 3600) - terms.floor) < 1e-9);
    assert_true(run(&server, 0.2, 30) == 1);
}

TEST(a_stale_gauge_restores_the_limit) {
    struct server server = {0};
    run(&server, 4, 120);
    struct quota quota = {.count = 100, .burst = 2};
    adaptation_apply(&server.adaptation, &quota);
    assert_int_equal(quota.count, 25);
    assert_int_equal(quota.burst, 1);
    adaptation_step(&server.adaptation, &terms, server.now + terms.stale_ms + 1, STEP_MS);
    assert_true(adaptation_share(&server.adaptation) == 1);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_settles_on_the_target_without_oscillating),
        cmocka_unit_test(it_stops_at_the_floor_and_recovers_without_having_wound_up),
        cmocka_unit_test(a_stale_gauge_restores_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
