/* For each rate limit, how high it would have to be for each subject never to meet it. All demand
 * counts, also what the policy on trial refused by a limit or a ban. */
#pragma once

#include "replay/trial.h"

enum { SPREAD_BINS = 41 };

struct spread {
    int64_t subjects;
    int64_t above_current;
    int64_t current; /* the limit's count, or its burst where the file gives one */
    int64_t median, p90, p99, p999, highest;
    int64_t bins[SPREAD_BINS]; /* subjects whose peak is 1, 2, 3 to 4, 5 to 8 and so on */
    int bin_count;
};

struct peaks;

struct peaks *peaks_new(const struct trial *trial);
void peaks_free(struct peaks *peaks);

/* After trial_decide. */
void peaks_note(struct peaks *peaks, const struct logged_request *request);
/* Returns false if nothing met that limit. */
bool peaks_spread(const struct peaks *peaks, size_t limit, struct spread *spread);
/* The config line that gives a limit this height. */
void peaks_format_line(const struct limit *limit, int64_t height, struct buffer *out);
