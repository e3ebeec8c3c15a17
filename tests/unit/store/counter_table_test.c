#include "unit/unit.h"

#include "store/memory/counter_table.h"

enum { KEYS = 3000 };

/* All in two shards, and with homes near the end, so that runs are long and wrap round. */
static uint64_t identity_of(uint64_t key) {
    uint64_t home = key % 3 == 0 ? UINT32_MAX - key : (key * 2654435761U) & UINT32_MAX;
    return home << 32 | (key + 1) << 8 | key % 2;
}

static void assert_holds(const struct counter_table *table, const bool held[KEYS]) {
    size_t count = 0;
    for (int key = 0; key < KEYS; key++) {
        const struct counter *counter = counter_table_find(table, identity_of((uint64_t)key));
        assert_int_equal(counter ? counter->used : -1, held[key] ? key : -1);
        count += held[key];
    }
    assert_int_equal(table->count, count);
    struct counter_cursor cursor = {0};
    while (counter_table_next(table, &cursor)) {
        count--;
    }
    assert_int_equal(count, 0);
}

TEST(it_holds_what_was_added_through_growing_and_shrinking) {
    static struct counter_table table;
    static bool held[KEYS];
    uint64_t random = 1;
    for (int round = 0; round < 24; round++) {
        uint64_t percent_wanted = (uint64_t[]){90, 50, 2}[round / 4 % 3];
        for (int step = 0; step < KEYS; step++) {
            random = random * UINT64_C(6364136223846793005) + 1;
            uint64_t key = (random >> 33) % KEYS;
            bool wanted = (random >> 20) % 100 < percent_wanted;
            if (wanted && !held[key]) {
                counter_table_add(&table, identity_of(key))->used = (int64_t)key;
            } else if (!wanted && held[key]) {
                counter_table_remove(&table, counter_table_find(&table, identity_of(key)));
            }
            held[key] = wanted;
        }
        assert_holds(&table, held);
    }
    assert_in_range(table.shards[0].capacity + table.shards[1].capacity, table.count,
                    4 * table.count + 40);
    counter_table_free(&table);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_holds_what_was_added_through_growing_and_shrinking),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
