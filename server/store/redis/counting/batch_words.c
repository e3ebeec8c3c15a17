/* Writes a batch as a script's keys and arguments. */
#include "store/redis/counting/batch.h"
#include "store/redis/counting/items.h"
#include "store/redis/counting/keys.h"
#include "store/redis/counting/msgpack.h"

/* As in lua/charge.lua. */
enum action { ACTION_TAKE, ACTION_REFUND, ACTION_RELEASE, ACTION_LEASE, ACTION_UNDO };

/* The text may still move, so a word holds where it ends until all are written. */
static void end_word(struct batch *batch) {
    struct slice word = {NULL, batch->text.size};
    buffer_add(&batch->words, (struct slice){(const char *)&word, sizeof word});
}

static void add_number_word(struct batch *batch, int64_t number) {
    buffer_add_integer(&batch->text, number);
    end_word(batch);
}

static enum action action_of(const struct errand *errand) {
    if (errand->kind != ERRAND_CHARGE) {
        return errand->kind == ERRAND_LEASE ? ACTION_LEASE : ACTION_UNDO;
    }
    if (errand->charge->mode == CHARGE_TAKE) {
        return ACTION_TAKE;
    }
    return errand->charge->mode == CHARGE_REFUND ? ACTION_REFUND : ACTION_RELEASE;
}

static void add_item(struct buffer *out, const struct charge_item *item, int64_t cost,
                     bool can_ever_fit) {
    const struct quota *quota = &item->quota;
    bool count_refused = item->count_refused && can_ever_fit && !item_holds_slots(item) &&
                         !item_never_fits(item, cost);
    msgpack_begin_map(out,
                      5U + quota->align_clock + (quota->delay_ms > 0) + item->shadow + count_refused);
    msgpack_add_field(out, "algorithm", quota->algorithm);
    msgpack_add_field(out, "count", quota->count);
    msgpack_add_field(out, "period", quota->period_ms);
    msgpack_add_field(out, "burst", quota->burst);
    msgpack_add_field(out, "cost", item_holds_slots(item) ? 1 : cost);
    msgpack_add_option(out, "aligned", quota->align_clock);
    msgpack_add_option(out, "delay", quota->delay_ms);
    msgpack_add_option(out, "shadow", item->shadow);
    msgpack_add_option(out, "count_refused", count_refused);
}

static void add_shape(struct buffer *out, const struct errand *errand) {
    const struct charge *charge = errand->charge;
    bool can_ever_fit = !charge_never_fits(charge);
    msgpack_begin_map(out, 2U + errand->vetoed + (errand->mark != 0));
    msgpack_add_field(out, "action", action_of(errand));
    msgpack_add_option(out, "vetoed", errand->vetoed);
    msgpack_add_option(out, "mark", errand->mark);
    msgpack_add_name(out, "items");
    msgpack_begin_array(out, charge->count);
    for (size_t i = 0; i < charge->count; i++) {
        add_item(out, &charge->items[i], charge->cost, can_ever_fit);
    }
}

static void add_holder(struct buffer *out, const struct batch *batch, uint64_t node_id) {
    const struct batch_counter *counters = batch_counters(batch);
    size_t count = 0;
    for (size_t i = 0; i < batch_counter_count(batch); i++) {
        count += item_holds_slots(counters[i].item);
    }
    msgpack_begin_map(out, 2U + batch->leaving);
    msgpack_add_field(out, "node", (int64_t)node_id);
    msgpack_add_option(out, "leaving", batch->leaving);
    msgpack_add_name(out, "held");
    msgpack_begin_array(out, 2 * count);
    for (size_t i = 0; i < batch_counter_count(batch); i++) {
        if (item_holds_slots(counters[i].item)) {
            msgpack_add_count(out, i + 1);
            msgpack_add_count(out, (uint64_t)counters[i].held);
        }
    }
}

static void add_program(struct buffer *out, const struct batch *batch, uint64_t node_id) {
    const struct errand **shapes = (const struct errand **)(void *)batch->shapes.data;
    size_t shape_count = batch->shapes.size / sizeof(struct errand *);
    msgpack_begin_array(out, shape_count);
    for (size_t i = 0; i < shape_count; i++) {
        add_shape(out, shapes[i]);
    }
    const uint16_t *steps = (const uint16_t *)(void *)batch->steps.data;
    size_t number_count = batch->steps.size / sizeof *steps;
    msgpack_begin_array(out, number_count);
    for (size_t i = 0; i < number_count; i++) {
        msgpack_add_count(out, steps[i]);
    }
    if (batch->has_slots) {
        add_holder(out, batch, node_id);
    }
}

static void add_charge_words(struct batch *batch, uint64_t node_id) {
    add_number_word(batch, (int64_t)batch_counter_count(batch) + batch->has_slots);
    for (size_t i = 0; i < batch_counter_count(batch); i++) {
        key_add_counter(&batch->text, batch->namespace, batch_counters(batch)[i].item);
        end_word(batch);
    }
    if (batch->has_slots) {
        key_add_roll(&batch->text, batch->namespace, batch->first->route);
        end_word(batch);
    }
    add_program(&batch->text, batch, node_id);
    end_word(batch);
}

static void add_reset_words(struct batch *batch) {
    add_number_word(batch, (int64_t)(batch->errand_count + batch->uses.size / sizeof(uint16_t)));
    for (const struct errand *errand = batch->first; errand; errand = errand->next) {
        const struct charge *charge = errand->charge;
        key_add_reset_marker(&batch->text, batch->namespace, charge->items[0].subject);
        end_word(batch);
        for (size_t i = 0; i < charge->count; i++) {
            key_add_counter(&batch->text, batch->namespace, &charge->items[i]);
            end_word(batch);
        }
    }
    for (const struct errand *errand = batch->first; errand; errand = errand->next) {
        add_number_word(batch, errand->mark);
        add_number_word(batch, (int64_t)errand->charge->count);
    }
}

size_t batch_words(struct batch *batch, uint64_t node_id, const struct slice **words) {
    batch->text.size = batch->words.size = 0;
    if (batch->resets) {
        add_reset_words(batch);
    } else {
        add_charge_words(batch, node_id);
    }
    struct slice *written = (struct slice *)(void *)batch->words.data;
    size_t count = batch->words.size / sizeof *written;
    size_t start = 0;
    for (size_t i = 0; i < count; i++) {
        written[i] = (struct slice){batch->text.data + start, written[i].size - start};
        start += written[i].size;
    }
    *words = written;
    return count;
}
