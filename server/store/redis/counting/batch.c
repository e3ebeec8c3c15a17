/* Gathers errands: finds their distinct counters, their shapes, and runs of equal requests. */
#include "store/redis/counting/batch.h"

#include "base/hash.h"
#include "store/redis/counting/items.h"

enum { SHAPES_SEARCHED = 8 };

static void add_number(struct buffer *numbers, size_t number) {
    uint16_t small = (uint16_t)number;
    buffer_add(numbers, (struct slice){(const char *)&small, sizeof small});
}

void batch_clear(struct batch *batch) {
    for (size_t i = 0; i < batch_counter_count(batch); i++) {
        batch->index[batch_counters(batch)[i].index_place] = 0;
    }
    batch->first = batch->last = NULL;
    batch->errand_count = 0;
    batch->resets = batch->has_slots = batch->leaving = batch->lapsed = false;
    batch->counters.size = batch->uses.size = batch->shapes.size = batch->steps.size = 0;
}

void batch_free(struct batch *batch) {
    struct buffer *buffers[] = {&batch->counters, &batch->uses,  &batch->shapes, &batch->steps,
                                &batch->text,     &batch->words, &batch->meters, &batch->peeked};
    for (size_t i = 0; i < COUNT_OF(buffers); i++) {
        buffer_free(buffers[i]);
    }
}

bool errand_has_slots(const struct errand *errand) {
    bool has_slots = errand->kind == ERRAND_PRESENCE || errand->kind == ERRAND_LEAVE;
    for (size_t i = 0; !has_slots && i < errand->charge->count; i++) {
        has_slots = item_holds_slots(&errand->charge->items[i]);
    }
    return has_slots;
}

static bool same_counter(const struct charge_item *a, const struct charge_item *b) {
    return a->limit_id == b->limit_id && item_holds_slots(a) == item_holds_slots(b) &&
           slice_equal(a->subject, b->subject);
}

static size_t counter_for(struct batch *batch, const struct charge_item *item,
                          uint64_t subject_hash) {
    size_t place = (subject_hash + item->limit_id) % BATCH_INDEX_SIZE;
    for (; batch->index[place] != 0; place = (place + 1) % BATCH_INDEX_SIZE) {
        if (same_counter(batch_counters(batch)[batch->index[place] - 1].item, item)) {
            return batch->index[place] - 1U;
        }
    }
    size_t number = batch_counter_count(batch);
    buffer_reserve(&batch->counters, sizeof(struct batch_counter));
    batch->counters.size += sizeof(struct batch_counter);
    struct batch_counter *counter = &batch_counters(batch)[number];
    counter->item = item;
    counter->subject_hash = subject_hash;
    counter->index_place = place;
    counter->held = counter->others = 0;
    counter->revived = false;
    batch->index[place] = (uint16_t)(number + 1);
    return number;
}

static bool same_shape(const struct errand *a, const struct errand *b) {
    const struct charge *one = a->charge;
    const struct charge *other = b->charge;
    bool same = a->kind == ERRAND_CHARGE && b->kind == ERRAND_CHARGE && a->vetoed == b->vetoed &&
                one->mode == other->mode && one->cost == other->cost && one->count == other->count;
    for (size_t i = 0; same && i < one->count; i++) {
        same = quota_equal(&one->items[i].quota, &other->items[i].quota) &&
               one->items[i].shadow == other->items[i].shadow &&
               one->items[i].count_refused == other->items[i].count_refused;
    }
    return same;
}

static size_t shape_for(struct batch *batch, const struct errand *errand) {
    const struct errand **shapes = (const struct errand **)(void *)batch->shapes.data;
    size_t count = batch->shapes.size / sizeof(struct errand *);
    for (size_t back = 1; back <= count && back <= SHAPES_SEARCHED; back++) {
        if (same_shape(shapes[count - back], errand)) {
            return count - back;
        }
    }
    buffer_add(&batch->shapes, (struct slice){(const char *)&errand, sizeof(struct errand *)});
    return count;
}

static bool repeats_last(const struct batch *batch, const struct errand *errand) {
    const struct errand *last = batch->last;
    bool same = last && last->charge->count == errand->charge->count;
    for (size_t i = 0; same && i < errand->charge->count; i++) {
        same = same_counter(&last->charge->items[i], &errand->charge->items[i]);
    }
    return same && same_shape(last, errand);
}

/* For the others the script only reads the keys. */
static bool needs_step(const struct errand *errand) {
    return errand->kind == ERRAND_CHARGE
               ? errand->charge->mode != CHARGE_PEEK
               : errand->kind == ERRAND_LEASE || errand->kind == ERRAND_UNDO;
}

static void add_repeat(struct batch *batch, const struct errand *errand) {
    size_t size = errand->charge->count * sizeof(uint16_t);
    char *end = buffer_reserve(&batch->uses, size);
    memcpy(end, end - size, size);
    batch->uses.size += size;
    if (needs_step(errand)) {
        ((uint16_t *)(void *)batch->steps.data)[batch->last_step + 1]++;
    }
}

/* Lua counts from 1. */
static void add_step(struct batch *batch, const struct errand *errand) {
    const struct charge *charge = errand->charge;
    bool has_step = needs_step(errand);
    if (has_step) {
        batch->last_step = batch->steps.size / sizeof(uint16_t);
        add_number(&batch->steps, shape_for(batch, errand) + 1);
        add_number(&batch->steps, 1);
    }
    uint64_t subject_hash = 0;
    for (size_t i = 0; i < charge->count; i++) {
        const struct charge_item *item = &charge->items[i];
        if (i == 0 || !slice_equal(item->subject, item[-1].subject)) {
            subject_hash = hash_keyed(item->subject);
        }
        size_t counter = counter_for(batch, item, subject_hash);
        add_number(&batch->uses, counter);
        if (has_step) {
            add_number(&batch->steps, counter + 1);
        }
    }
}

static bool has_room(const struct batch *batch, const struct errand *errand) {
    return batch->errand_count == 0 ||
           (batch->resets == (errand->kind == ERRAND_RESET) &&
            batch->errand_count < BATCH_ERRANDS_MAX &&
            batch_counter_count(batch) + errand->charge->count <= BATCH_COUNTERS_MAX);
}

bool batch_add(struct batch *batch, struct errand *errand) {
    if (!has_room(batch, errand)) {
        return false;
    }
    if (repeats_last(batch, errand)) {
        add_repeat(batch, errand);
    } else {
        add_step(batch, errand);
        batch->resets = errand->kind == ERRAND_RESET;
        batch->has_slots = batch->has_slots || errand_has_slots(errand);
        batch->leaving = batch->leaving || errand->kind == ERRAND_LEAVE;
    }
    *(batch->last ? &batch->last->next : &batch->first) = errand;
    batch->last = errand;
    errand->next = NULL;
    batch->errand_count++;
    return true;
}
