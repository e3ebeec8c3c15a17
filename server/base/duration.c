#include "base/duration.h"

#include <time.h>

static const char not_a_duration[] = "expected a duration such as 250ms, 10s, 30m, 2h or 1d";
static const char not_a_rate[] = "expected a rate such as 100/10s, 100/minute or 5 per 15 minutes";
static const char too_long[] = "a duration is at most 100 years";

static const struct unit {
    int64_t ms;
    const char *names[8];
} units[] = {
    {1, {"ms", "msec", "msecs", "millisecond", "milliseconds"}},
    {SECOND_MS, {"s", "sec", "secs", "second", "seconds"}},
    {MINUTE_MS, {"m", "min", "mins", "minute", "minutes"}},
    {HOUR_MS, {"h", "hr", "hrs", "hour", "hours"}},
    {DAY_MS, {"d", "day", "days"}},
    {7 * DAY_MS, {"w", "week", "weeks"}},
    {30 * DAY_MS, {"mo", "month", "months"}},
    {365 * DAY_MS, {"y", "yr", "year", "years"}},
};

/* 0 for a word that is no unit. */
static int64_t unit_named(struct slice word) {
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        for (const char *const *name = units[i].names; *name; name++) {
            if (slice_equal_nocase(word, slice_of(*name))) {
                return units[i].ms;
            }
        }
    }
    return 0;
}

static struct slice take_while(struct slice *text, bool (*belongs)(char)) {
    size_t size = 0;
    while (size < text->size && belongs(text->data[size])) {
        size++;
    }
    struct slice taken = {text->data, size};
    *text = slice_from(*text, size);
    return taken;
}

static bool take_word(struct slice *text, struct slice word) {
    if (text->size < word.size ||
        !slice_equal_nocase((struct slice){text->data, word.size}, word)) {
        return false;
    }
    *text = slice_from(*text, word.size);
    return true;
}

static const char *add_fraction(struct slice digits, int64_t unit_ms, int64_t *ms) {
    enum { DIGITS_MAX = 6 };
    int64_t numerator;
    if (digits.size > DIGITS_MAX || !slice_to_count(digits, INT64_MAX, &numerator)) {
        return not_a_duration;
    }
    int64_t denominator = 1;
    for (size_t i = 0; i < digits.size; i++) {
        denominator *= 10;
    }
    *ms += numerator * unit_ms / denominator;
    return numerator * unit_ms % denominator == 0 ? NULL
                                                  : "a duration is a whole number of milliseconds";
}

/* Takes one number with its unit, and adds it to *ms. */
static const char *take_term(struct slice *text, int64_t *ms) {
    struct slice whole = take_while(text, ascii_is_digit);
    bool has_fraction = take_word(text, SLICE("."));
    struct slice fraction = take_while(text, ascii_is_digit);
    take_while(text, ascii_is_space);
    if (whole.size == 0) {
        return not_a_duration;
    }
    if (text->size == 0) {
        return "a duration needs a unit: ms, s, m, h or d";
    }
    int64_t unit_ms = unit_named(take_while(text, ascii_is_letter));
    take_while(text, ascii_is_space);
    int64_t count;
    if (unit_ms == 0) {
        return not_a_duration;
    }
    if (!slice_to_count(whole, DURATION_MAX_MS / unit_ms, &count)) {
        return too_long;
    }
    *ms += count * unit_ms;
    return has_fraction ? add_fraction(fraction, unit_ms, ms) : NULL;
}

const char *duration_parse(struct slice text, int64_t *ms) {
    text = slice_trim(text);
    int64_t total = 0;
    if (!slice_equal(text, SLICE("0"))) {
        do {
            const char *fault = take_term(&text, &total);
            if (fault || total > DURATION_MAX_MS) {
                return fault ? fault : too_long;
            }
        } while (text.size > 0);
    }
    *ms = total;
    return NULL;
}

static bool take_rate_separator(struct slice *text) {
    static const char *const nouns[] = {"requests", "request", "req", "r"};
    take_while(text, ascii_is_space);
    for (size_t i = 0; i < COUNT_OF(nouns); i++) {
        if (take_word(text, slice_of(nouns[i]))) {
            break;
        }
    }
    take_while(text, ascii_is_space);
    return take_word(text, SLICE("/")) || take_word(text, SLICE("per"));
}

const char *rate_parse(struct slice text, struct rate *rate) {
    text = slice_trim(text);
    struct slice digits = take_while(&text, ascii_is_digit);
    if (digits.size == 0 || !take_rate_separator(&text)) {
        return not_a_rate;
    }
    struct rate parsed = {.period_ms = unit_named(slice_trim(text))};
    if (!slice_to_count(digits, RATE_COUNT_MAX, &parsed.count) || parsed.count == 0) {
        return "a rate's count is from 1 to 1000000000000";
    }
    const char *fault = parsed.period_ms > 0 ? NULL : duration_parse(text, &parsed.period_ms);
    if (fault && fault != too_long) {
        return fault == not_a_duration ? not_a_rate : fault;
    }
    if (parsed.period_ms < 1 || parsed.period_ms > PERIOD_MAX_MS) {
        return "a rate's period is from 1ms to a year";
    }
    *rate = parsed;
    return NULL;
}

void duration_format(struct buffer *out, int64_t ms) {
    enum { DAYS = 4 };
    if (ms <= 0 || ms >= FOREVER) {
        buffer_add(out, ms <= 0 ? SLICE("0s") : SLICE("forever"));
        return;
    }
    for (int i = DAYS; i >= 0; i--) {
        if (ms >= units[i].ms) {
            buffer_add_integer(out, ms / units[i].ms);
            buffer_add(out, slice_of(units[i].names[0]));
            ms %= units[i].ms;
        }
    }
}

void rate_format(struct buffer *out, struct rate rate) {
    buffer_add_integer(out, rate.count);
    buffer_add_byte(out, '/');
    duration_format(out, rate.period_ms);
}

void moment_format(struct buffer *out, int64_t unix_ms) {
    enum { TEXT_SIZE = 32 };
    const int64_t end_of_9999 = INT64_C(253402300799);
    int64_t seconds = unix_ms < 0 ? 0 : unix_ms / SECOND_MS;
    time_t moment = (time_t)(seconds < end_of_9999 ? seconds : end_of_9999);
    struct tm parts;
    gmtime_r(&moment, &parts);
    size_t size = strftime(buffer_reserve(out, TEXT_SIZE), TEXT_SIZE, "%Y-%m-%dT%H:%M:%SZ", &parts);
    out->size += size;
}
