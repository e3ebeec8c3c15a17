#include "store/control/shelf.h"

#include "base/alloc.h"
#include "base/hash.h"

#include <stdlib.h>

enum { HEAP_MIN_CAPACITY = 16 };

static void heap_put(struct row_heap *heap, size_t index, struct due_row item) {
    heap->items[index] = item;
    item.row->heap_index = (uint32_t)index;
}

/* Fills the hole at `index` with the item, moving it up or down to its place. */
static void heap_settle(struct row_heap *heap, size_t index, struct due_row item) {
    while (index > 0 && heap->items[(index - 1) / 2].due > item.due) {
        heap_put(heap, index, heap->items[(index - 1) / 2]);
        index = (index - 1) / 2;
    }
    for (size_t child = 2 * index + 1; child < heap->count; child = 2 * index + 1) {
        child += child + 1 < heap->count && heap->items[child + 1].due < heap->items[child].due;
        if (heap->items[child].due >= item.due) {
            break;
        }
        heap_put(heap, index, heap->items[child]);
        index = child;
    }
    heap_put(heap, index, item);
}

static void heap_resize(struct row_heap *heap, size_t capacity) {
    heap->items = must_realloc(heap->items, capacity * sizeof *heap->items);
    heap->capacity = capacity;
}

static void heap_add(struct row_heap *heap, struct row *row, int64_t due) {
    if (heap->count == heap->capacity) {
        heap_resize(heap, heap->capacity ? 2 * heap->capacity : HEAP_MIN_CAPACITY);
    }
    heap_settle(heap, heap->count++, (struct due_row){due, row});
}

static void heap_remove(struct row_heap *heap, const struct row *row) {
    if (row->heap_index < --heap->count) {
        heap_settle(heap, row->heap_index, heap->items[heap->count]);
    }
    if (heap->capacity > HEAP_MIN_CAPACITY && heap->count < heap->capacity / 4) {
        heap_resize(heap, heap->capacity / 2);
    }
}

struct row *row_heap_first(const struct row_heap *heap, int64_t due_by) {
    return heap->count > 0 && heap->items[0].due <= due_by ? heap->items[0].row : NULL;
}

struct slice row_key(const struct row *row) {
    struct slice group, key;
    record_identity(row_bytes(row), &group, &key);
    return key;
}

struct lifetime {
    int64_t ends;
    int64_t drops;
};

static struct lifetime lifetime_of(struct slice records) {
    struct lifetime longest = {0};
    for (struct record record; record_read(&records, &record);) {
        int64_t ends = record_ends(&record), drops = record_drops(&record);
        longest.ends = ends > longest.ends ? ends : longest.ends;
        longest.drops = drops > longest.drops ? drops : longest.drops;
    }
    return longest;
}

struct shelf *shelf_new(enum shelf_kind kind, struct slice list) {
    struct shelf *shelf = must_alloc(sizeof *shelf);
    shelf->kind = kind;
    shelf->list = (struct slice){must_copy(list), list.size};
    return shelf;
}

static void free_row(void *context, struct table_link *link) {
    (void)context;
    struct row *row = CONTAINER_OF(link, struct row, link);
    free(row->decoded);
    free(row);
}

void shelf_free(struct shelf *shelf) {
    table_free(&shelf->rows, free_row, NULL);
    free(shelf->standing.items);
    free(shelf->kept.items);
    free((char *)shelf->list.data);
    free(shelf);
}

static uint64_t hash_of(const struct shelf *shelf, struct slice group, struct slice key) {
    return hash_keyed(key) + (shelf->kind == SHELF_OVERRIDES ? 3 * hash_keyed(group) : 0);
}

struct row *shelf_find(const struct shelf *shelf, struct slice group, struct slice key) {
    if (!shelf || shelf->rows.count == 0) {
        return NULL;
    }
    struct table_link *link = table_find(&shelf->rows, hash_of(shelf, group, key));
    for (; link; link = table_find_next(link)) {
        struct row *row = CONTAINER_OF(link, struct row, link);
        struct slice its_group, its_key;
        record_identity(row_bytes(row), &its_group, &its_key);
        if (slice_equal(its_key, key) &&
            (shelf->kind != SHELF_OVERRIDES || slice_equal(its_group, group))) {
            return row;
        }
    }
    return NULL;
}

struct row *shelf_add(struct shelf *shelf, struct slice records, int64_t now) {
    struct row *row = must_alloc(sizeof *row + records.size);
    memcpy(row->bytes, records.data, records.size);
    row->size = (uint32_t)records.size;

    struct slice group, key;
    record_identity(records, &group, &key);
    table_add(&shelf->rows, &row->link, hash_of(shelf, group, key));

    struct lifetime lifetime = lifetime_of(records);
    row->standing = lifetime.ends > now;
    if (row->standing) {
        heap_add(&shelf->standing, row, lifetime.ends);
    } else {
        heap_add(&shelf->kept, row, lifetime.drops);
    }
    return row;
}

void shelf_remove(struct shelf *shelf, struct row *row) {
    heap_remove(row->standing ? &shelf->standing : &shelf->kept, row);
    table_remove(&shelf->rows, &row->link);
    free_row(NULL, &row->link);
}

void shelf_retire(struct shelf *shelf, struct row *row) {
    heap_remove(&shelf->standing, row);
    row->standing = false;
    free(row->decoded);
    row->decoded = NULL;
    heap_add(&shelf->kept, row, lifetime_of(row_bytes(row)).drops);
}
