#include "store/redis/counting/errand.h"

#include "base/alloc.h"

#include <stdlib.h>

/* The subjects follow the items. */
struct whole_errand {
    struct errand errand;
    struct charge charge;
    struct charge_item items[];
};

struct errand *errand_new(enum errand_kind kind, const struct charge_item *items, size_t count,
                          errand_done *done, void *context) {
    size_t size = sizeof(struct whole_errand) + count * sizeof *items;
    for (size_t i = 0; i < count; i++) {
        size += items[i].subject.size;
    }
    struct whole_errand *whole = must_alloc(size);
    char *text = (char *)&whole->items[count];
    for (size_t i = 0; i < count; i++) {
        whole->items[i] = items[i];
        whole->items[i].subject.data = memcpy(text, items[i].subject.data, items[i].subject.size);
        text += items[i].subject.size;
    }
    whole->charge = (struct charge){.items = whole->items, .count = count};
    whole->errand =
        (struct errand){.kind = kind, .charge = &whole->charge, .done = done, .context = context};
    return &whole->errand;
}

void errand_discard(struct errand *errand, bool answered) {
    (void)answered;
    free(errand);
}
