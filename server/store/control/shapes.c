#include "store/control/shapes.h"

#include <stdlib.h>

enum { NAME_SETS_MAX = 256 };

static void count_bits(struct shapes *shapes, struct slice subject, int step) {
    struct address_range range;
    if (!address_range_parse(subject, &range)) {
        return;
    }
    bool was_used = shapes->by_bits[range.bits] > 0;
    shapes->by_bits[range.bits] += step;
    if (was_used == (shapes->by_bits[range.bits] > 0)) {
        return;
    }
    shapes->shown.range_bits = shapes->bits;
    shapes->shown.range_bits_count = 0;
    for (int bits = ADDRESS_BITS; bits >= 0; bits--) {
        if (shapes->by_bits[bits] > 0) {
            shapes->bits[shapes->shown.range_bits_count++] = (uint8_t)bits;
        }
    }
}

static bool same_names(const struct key *a, const struct key *b) {
    bool same = a->count == b->count;
    for (size_t i = 0; same && i < a->count; i++) {
        same = slice_equal(a->parts[i].name.text, b->parts[i].name.text);
    }
    return same;
}

/* The count of sets if it is not there. */
static size_t index_of(const struct shapes *shapes, const struct key *names) {
    size_t index = 0;
    while (index < shapes->shown.names_count && !same_names(&shapes->names[index], names)) {
        index++;
    }
    return index;
}

static void add_names(struct shapes *shapes, struct slice subject) {
    size_t index = shapes->shown.names_count++;
    shapes->names = must_realloc(shapes->names, (index + 1) * sizeof *shapes->names);
    shapes->uses = must_realloc(shapes->uses, (index + 1) * sizeof *shapes->uses);
    shapes->uses[index] = (struct names_use){must_copy(subject), 0};
    subject_names((struct slice){shapes->uses[index].subject, subject.size}, &shapes->names[index]);
    shapes->shown.names = shapes->names;
}

static void count_names(struct shapes *shapes, struct slice subject, int step) {
    struct key names;
    if (!subject_names(subject, &names)) {
        return;
    }
    size_t index = index_of(shapes, &names);
    if (index == shapes->shown.names_count) {
        add_names(shapes, subject);
    }
    shapes->uses[index].count += step;
    if (shapes->uses[index].count == 0) {
        size_t last = --shapes->shown.names_count;
        free(shapes->uses[index].subject);
        shapes->uses[index] = shapes->uses[last];
        shapes->names[index] = shapes->names[last];
    }
}

void shapes_count(struct shapes *shapes, struct slice subject, int step) {
    enum subject_kind kind = subject_kind_of(subject);
    shapes->by_kind[kind] += step;
    shapes->shown.addresses = shapes->by_kind[SUBJECT_ADDRESS] > 0;
    shapes->shown.limits = shapes->by_kind[SUBJECT_LIMIT] > 0;
    if (kind == SUBJECT_ADDRESS) {
        count_bits(shapes, subject, step);
    } else if (kind == SUBJECT_VALUES) {
        count_names(shapes, subject, step);
    }
}

bool shapes_have_room(const struct shapes *shapes, struct slice subject) {
    struct key names;
    return shapes->shown.names_count < NAME_SETS_MAX ||
           subject_kind_of(subject) != SUBJECT_VALUES || !subject_names(subject, &names) ||
           index_of(shapes, &names) < shapes->shown.names_count;
}

void shapes_free(struct shapes *shapes) {
    for (size_t i = 0; i < shapes->shown.names_count; i++) {
        free(shapes->uses[i].subject);
    }
    free(shapes->uses);
    free(shapes->names);
}
