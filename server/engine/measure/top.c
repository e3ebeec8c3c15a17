/* Misra and Gries's frequent items, in small buckets: a newcomer to a full bucket takes one off
 * the smallest count, and gets its place when that reaches nothing. So one-off visitors cancel
 * each other out, and a heavy subject's count is never too high and seldom too low. */
#include "engine/measure/top.h"

#include <stdlib.h>

enum { BUCKETS = 256, BUCKET_SIZE = 4, NAME_SIZE = 127 };
#define SPAN_MS (5 * MINUTE_MS)

struct tally {
    uint64_t hash;
    int64_t count; /* of this span and the one before */
};

struct label {
    int64_t earlier; /* the count when this span began */
    uint8_t size;
    char text[NAME_SIZE];
};

struct top {
    struct tally tallies[BUCKETS * BUCKET_SIZE];
    struct label labels[BUCKETS * BUCKET_SIZE];
    int64_t span_started_at;
};

struct top *top_new(void) {
    return must_alloc(sizeof(struct top));
}

void top_free(struct top *top) {
    free(top);
}

static void set_label(struct label *label, struct slice subject) {
    label->earlier = 0;
    label->size = subject.size < NAME_SIZE ? (uint8_t)subject.size : NAME_SIZE;
    memcpy(label->text, subject.data, label->size);
    if (subject.size > NAME_SIZE) {
        memset(label->text + NAME_SIZE - 3, '.', 3);
    }
}

void top_add(struct top *top, struct slice subject, uint64_t hash) {
    struct tally *bucket = &top->tallies[(hash >> 48) % BUCKETS * BUCKET_SIZE];
    struct tally *smallest = bucket;
    for (struct tally *tally = bucket; tally < bucket + BUCKET_SIZE; tally++) {
        if (tally->hash == hash) {
            tally->count++;
            return;
        }
        smallest = tally->count < smallest->count ? tally : smallest;
    }
    if (smallest->count > 0) {
        smallest->count--;
    } else {
        *smallest = (struct tally){hash, 1};
        set_label(&top->labels[smallest - top->tallies], subject);
    }
}

void top_age(struct top *top, int64_t now) {
    if (top->span_started_at == 0) {
        top->span_started_at = now;
    }
    if (llabs(now - top->span_started_at) < SPAN_MS) {
        return;
    }
    top->span_started_at = now;
    for (size_t i = 0; i < COUNT_OF(top->tallies); i++) {
        int64_t recent = top->tallies[i].count - top->labels[i].earlier;
        top->tallies[i].count = top->labels[i].earlier = recent > 0 ? recent : 0;
    }
}

static bool outranks(struct top_row a, struct top_row b) {
    return a.count != b.count ? a.count > b.count : slice_compare(a.subject, b.subject) < 0;
}

size_t top_rows(const struct top *top, struct top_row rows[TOP_ROWS_MAX]) {
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(top->tallies); i++) {
        struct top_row row = {{top->labels[i].text, top->labels[i].size}, top->tallies[i].count};
        if (row.count == 0 || (count == TOP_ROWS_MAX && !outranks(row, rows[count - 1]))) {
            continue;
        }
        size_t place = count < TOP_ROWS_MAX ? count++ : count - 1;
        for (; place > 0 && outranks(row, rows[place - 1]); place--) {
            rows[place] = rows[place - 1];
        }
        rows[place] = row;
    }
    return count;
}
