#include "store/redis/counting/stored_meter.h"

#include "base/duration.h"

enum { SHORT_BUCKET = 12, LONG_BUCKET = 17, WINDOW = 18, SHORT_SLICES = 33, LONG_SLICES = 77 };
enum { STAMPS_PER_MS = 64 };

static int64_t next_number(const char **bytes, int size) {
    uint64_t number = 0;
    for (int i = 0; i < size; i++) {
        number |= (uint64_t)(unsigned char)(*bytes)[i] << (8 * i);
    }
    *bytes += size;
    return (int64_t)number;
}

static bool read_slices(const char *bytes, int slice_size, int64_t latest, struct meter *meter) {
    meter->algorithm = ALGORITHM_SLIDING_WINDOW;
    meter->at = next_number(&bytes, 6);
    meter->detail = next_number(&bytes, 5);
    for (int age = METER_SLICES - 1; age >= 0; age--) {
        meter->slices[age] = next_number(&bytes, slice_size);
        meter->used += meter->slices[age];
    }
    return meter->detail > 0 && meter->detail <= PERIOD_MAX_MS &&
           meter->at <= latest * (METER_SLICES - 1) / meter->detail;
}

static bool read_form(struct slice value, int64_t latest, struct meter *meter) {
    const char *bytes = value.data;
    switch (value.size) {
    case SHORT_BUCKET:
    case LONG_BUCKET:
        meter->algorithm = ALGORITHM_TOKEN_BUCKET;
        meter->at = next_number(&bytes, 6) / STAMPS_PER_MS;
        meter->used = next_number(&bytes, value.size == SHORT_BUCKET ? 2 : 6);
        meter->detail = next_number(&bytes, value.size == SHORT_BUCKET ? 4 : 5);
        return meter->at <= latest;
    case WINDOW:
        meter->algorithm = ALGORITHM_FIXED_WINDOW;
        meter->at = next_number(&bytes, 6);
        meter->used = next_number(&bytes, 7);
        return meter->at <= latest;
    case SHORT_SLICES:
    case LONG_SLICES:
        return read_slices(bytes, value.size == SHORT_SLICES ? 2 : 6, latest, meter);
    default:
        return false;
    }
}

void stored_meter_read(struct slice value, int64_t now, struct meter *meter) {
    *meter = (struct meter){0};
    if (!read_form(value, now + DAY_MS, meter) || meter->used > METER_USE_MAX) {
        *meter = (struct meter){0};
    }
}
