#include "fuzz/fuzz.h"

#include "base/duration.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice typed = {(const char *)data, size};
    struct buffer text = {0};
    struct rate rate;
    struct rate again;
    if (!duration_parse(typed, &rate.period_ms)) {
        duration_format(&text, rate.period_ms);
        REQUIRE(!duration_parse(buffer_slice(&text), &again.period_ms));
        REQUIRE(again.period_ms == rate.period_ms);
    } else if (!rate_parse(typed, &rate)) {
        rate_format(&text, rate);
        REQUIRE(!rate_parse(buffer_slice(&text), &again));
        REQUIRE(again.count == rate.count && again.period_ms == rate.period_ms);
    }
    buffer_free(&text);
    return 0;
}
