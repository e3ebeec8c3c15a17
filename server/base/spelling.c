#include "base/spelling.h"

enum { WORD_MAX = 64 };

static size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

static bool same_letter(struct slice a, size_t i, struct slice b, size_t j) {
    return ascii_lower(a.data[i]) == ascii_lower(b.data[j]);
}

/* How many letters must be added, dropped, changed or swapped with a neighbour. Case is free. */
static size_t edit_distance(struct slice a, struct slice b) {
    uint8_t edits[WORD_MAX + 1][WORD_MAX + 1];
    for (size_t i = 0; i <= a.size; i++) {
        for (size_t j = 0; j <= b.size; j++) {
            size_t best = i + j;
            if (i > 0 && j > 0) {
                best = least(least(edits[i - 1][j], edits[i][j - 1]) + 1,
                             edits[i - 1][j - 1] + !same_letter(a, i - 1, b, j - 1));
            }
            if (i > 1 && j > 1 && same_letter(a, i - 1, b, j - 2) &&
                same_letter(a, i - 2, b, j - 1)) {
                best = least(best, edits[i - 2][j - 2] + 1);
            }
            edits[i][j] = (uint8_t)best;
        }
    }
    return edits[a.size][b.size];
}

void spelling_offer(struct spelling *spelling, struct slice right) {
    struct slice wrong = spelling->wrong;
    if (wrong.size == 0 || wrong.size > WORD_MAX || right.size > WORD_MAX) {
        return;
    }
    size_t distance = edit_distance(wrong, right);
    size_t longer = wrong.size > right.size ? wrong.size : right.size;
    bool is_part = least(wrong.size, right.size) >= 4 &&
                   (slice_contains_nocase(right, wrong) || slice_contains_nocase(wrong, right));
    bool is_near = distance <= (longer + 1) / 3 || is_part;
    if (is_near && (spelling->nearest.size == 0 || distance < spelling->distance)) {
        spelling->nearest = right;
        spelling->distance = distance;
    }
}
