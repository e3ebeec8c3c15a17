#include "unit/unit.h"

#include "base/alloc.h"
#include "base/hash.h"
#include "base/table.h"

#include <stdlib.h>

enum { ITEMS = 20000, STAYING = 500 };

struct item {
    struct table_link link;
    int visits;
};

static uint64_t hash_of(size_t number) {
    return hash_stable((struct slice){(const char *)&number, sizeof number});
}

static struct item *fill(struct table *table, size_t count) {
    struct item *items = must_alloc(ITEMS * sizeof *items);
    for (size_t i = 0; i < count; i++) {
        table_add(table, &items[i].link, hash_of(i));
    }
    return items;
}

/* With a table as its context, it also removes the item. */
static void visit(void *table, struct table_link *link) {
    CONTAINER_OF(link, struct item, link)->visits++;
    if (table) {
        table_remove(table, link);
    }
}

TEST(links_with_one_hash_are_all_found) {
    struct table table = {0};
    struct table_link links[2];
    assert_null(table_find(&table, 7));
    table_add(&table, &links[0], 7);
    table_add(&table, &links[1], 7);
    const struct table_link *second = table_find_next(table_find(&table, 7));
    assert_non_null(second);
    assert_null(table_find_next(second));
    table_free(&table, NULL, NULL);
}

TEST(a_scan_visits_each_once_while_the_table_grows) {
    struct table table = {0};
    struct item *items = fill(&table, STAYING);
    uint64_t cursor = 0;
    do {
        cursor = table_scan(&table, cursor, visit, NULL);
        assert_true(cursor < ITEMS);
        for (int i = 0; i < 9 && table.count < ITEMS; i++) {
            table_add(&table, &items[table.count].link, hash_of(table.count));
        }
    } while (cursor != 0);
    for (size_t i = 0; i < table.count; i++) {
        assert_in_range(items[i].visits, i < STAYING, 1);
        assert_ptr_equal(table_find(&table, hash_of(i)), &items[i].link);
    }
    table_free(&table, NULL, NULL);
    free(items);
}

TEST(a_scan_misses_nothing_while_the_table_shrinks) {
    struct table table = {0};
    struct item *items = fill(&table, ITEMS);
    uint64_t cursor = 0;
    do {
        cursor = table_scan(&table, cursor, visit, NULL);
        for (int i = 0; i < 9 && table.count > STAYING; i++) {
            table_remove(&table, &items[table.count - 1].link);
        }
    } while (cursor != 0);
    assert_true(table.bucket_count <= 4 * STAYING);
    for (size_t i = 0; i < STAYING; i++) {
        assert_true(items[i].visits >= 1);
    }
    table_free(&table, NULL, NULL);
    free(items);
}

TEST(a_visitor_may_remove_every_link) {
    struct table table = {0};
    struct item *items = fill(&table, ITEMS);
    for (uint64_t cursor = 0; (cursor = table_scan(&table, cursor, visit, &table)) != 0;) {
    }
    assert_int_equal(table.count, 0);
    assert_true(table.bucket_count < 100);
    table_free(&table, NULL, NULL);
    free(items);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(links_with_one_hash_are_all_found),
        cmocka_unit_test(a_scan_visits_each_once_while_the_table_grows),
        cmocka_unit_test(a_scan_misses_nothing_while_the_table_shrinks),
        cmocka_unit_test(a_visitor_may_remove_every_link),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
