#include "unit/unit.h"

#include "base/duration.h"
#include "engine/lists/fetch_state.h"
#include "engine/lists/hits.h"

TEST(frequent_entries_keep_exact_counts_among_many_rare_ones) {
    struct hits hits = {0};
    for (int64_t i = 0; i < 30000; i++) {
        char rare[INTEGER_TEXT_SIZE];
        hits_count(&hits, (struct slice){rare, integer_format(i, rare)});
        hits_count(&hits, i % 3 ? SLICE("first") : SLICE("second"));
    }
    struct entry_hits rows[2];
    assert_int_equal(hits_top(&hits, rows, 2), 2);
    assert_slice_equal(rows[0].entry, "first");
    assert_int_equal(rows[0].hits, 20000);
    assert_int_equal(rows[1].hits, 10000);
    assert_true(hits.entries.count <= 4096);
    hits_free(&hits);
}

TEST(pauses_double_up_to_the_interval_and_a_success_ends_them) {
    struct fetch_state fetches = {0};
    int64_t now = DAY_MS;
    assert_int_equal(fetch_state_due_at(&fetches, HOUR_MS, now), now);
    for (int i = 0; i < 100; i++) {
        fetch_state_failed(&fetches, FETCH_SERVER_FAULT, "down", 0, now);
        int64_t due_at = fetch_state_due_at(&fetches, HOUR_MS, now);
        assert_int_equal(due_at - now, i < 6 ? MINUTE_MS << i : HOUR_MS);
        now = due_at;
    }
    assert_false(fetch_state_believes_smaller(&fetches, now));
    fetch_state_succeeded(&fetches, "version", 1, now);
    assert_int_equal(fetch_state_due_at(&fetches, HOUR_MS, now), now + HOUR_MS);
    assert_false(fetch_state_believes_smaller(&fetches, now + DAY_MS));
    assert_true(fetch_state_believes_smaller(&fetches, now + 2 * DAY_MS));
}

TEST(a_state_reads_back_and_a_newer_format_is_not_guessed_at) {
    struct fetch_state fetches = {.source = "s"};
    fetch_state_failed(&fetches, FETCH_SERVED, "a \"line\"\n", HOUR_MS, INT64_C(1700000000123));
    struct buffer json = {0};
    fetch_state_write(&fetches, &json);
    struct fetch_state read;
    assert_true(fetch_state_read(buffer_slice(&json), &read));
    assert_string_equal(read.error, fetches.error);
    assert_true(read.not_before == fetches.not_before);
    assert_false(fetch_state_read(SLICE("{\"format\":2}"), &read));
    buffer_free(&json);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(frequent_entries_keep_exact_counts_among_many_rare_ones),
        cmocka_unit_test(pauses_double_up_to_the_interval_and_a_success_ends_them),
        cmocka_unit_test(a_state_reads_back_and_a_newer_format_is_not_guessed_at),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
