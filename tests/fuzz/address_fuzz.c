#include "fuzz/fuzz.h"

#include "base/address.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice typed = {(const char *)data, size};
    struct address_range range;
    struct address address;
    bool is_address = address_parse(typed, &address);
    if (!address_range_parse(typed, &range)) {
        REQUIRE(!is_address);
        return 0;
    }
    char text[ADDRESS_TEXT_SIZE];
    struct address_range again;
    REQUIRE(address_range_parse((struct slice){text, address_range_format(&range, text)}, &again));
    REQUIRE(memcmp(&range, &again, sizeof range) == 0);
    REQUIRE(address_range_contains(&range, is_address ? &address : &range.first));
    return 0;
}
