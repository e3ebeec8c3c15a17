#include "unit/unit.h"

#include "front/spoe/frame.h"

TEST(varints_change_length_where_the_specification_says) {
    const struct {
        uint64_t number;
        size_t size;
    } rows[] = {{0, 1},        {239, 1},        {240, 2},        {2287, 2},
                {2288, 3},     {264431, 3},     {264432, 4},     {33818863, 4},
                {33818864, 5}, {4328786159, 5}, {4328786160, 6}, {UINT64_MAX, 10}};
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        struct buffer out = {0};
        spoe_add_varint(&out, rows[i].number);
        assert_int_equal(out.size, rows[i].size);
        uint64_t number;
        assert_false(spoe_take_varint(&(struct slice){out.data, out.size - 1}, &number));
        assert_true(spoe_take_varint(&(struct slice){out.data, out.size}, &number));
        assert_int_equal(number, rows[i].number);
        buffer_free(&out);
    }
    uint64_t number;
    assert_true(spoe_take_varint(&SLICE("\xF4\x9D\x01"), &number));
    assert_int_equal(number, 4804);
    assert_false(spoe_take_varint(&SLICE("\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01"), &number));
}

TEST(a_frame_is_incomplete_until_its_last_byte) {
    struct buffer out = {0};
    size_t start = spoe_start_frame(&out, SPOE_NOTIFY, 70000, 2);
    buffer_add(&out, SLICE("payload"));
    spoe_finish_frame(&out, start);
    struct spoe_frame frame;
    for (size_t size = 0; size < out.size; size++) {
        assert_int_equal(spoe_take_frame(&(struct slice){out.data, size}, 256, &frame),
                         SPOE_INCOMPLETE);
    }
    struct slice rest = buffer_slice(&out);
    assert_int_equal(spoe_take_frame(&rest, 8, &frame), SPOE_TOO_BIG);
    assert_int_equal(spoe_take_frame(&rest, 256, &frame), SPOE_READ);
    assert_true(rest.size == 0 && frame.type == SPOE_NOTIFY && frame.is_final);
    assert_true(frame.stream_id == 70000 && frame.frame_id == 2);
    assert_slice_equal(frame.payload, "payload");
    assert_int_equal(spoe_take_frame(&SLICE("\0\0\0\1\3"), 256, &frame), SPOE_INVALID);
    buffer_free(&out);
}

TEST(arguments_of_every_type_become_text) {
    const char *const addresses[] = {"203.0.113.9", "2001:db8::1"};
    struct buffer out = {0};
    spoe_add_name(&out, SLICE("check"));
    buffer_add_byte(&out, 6);
    for (size_t i = 0; i < COUNT_OF(addresses); i++) {
        struct address address;
        assert_true(address_parse(slice_of(addresses[i]), &address));
        spoe_add_name(&out, SLICE("ip"));
        spoe_add_address(&out, &address);
    }
    spoe_add_name(&out, SLICE("null"));
    buffer_add_byte(&out, 0);
    spoe_add_name(&out, SLICE(""));
    spoe_add_text(&out, SLICE("nameless"));
    spoe_add_name(&out, SLICE("number"));
    spoe_add_integer(&out, -1);
    spoe_add_name(&out, SLICE("flag"));
    spoe_add_flag(&out, true);

    struct arena arena = {0};
    struct spoe_message message;
    assert_false(spoe_take_message(&(struct slice){out.data, out.size - 1}, &arena, &message));
    assert_true(spoe_take_message(&(struct slice){out.data, out.size}, &arena, &message));
    const char *const values[] = {addresses[0], addresses[1], "-1", "true"};
    assert_int_equal(message.count, COUNT_OF(values));
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        assert_slice_equal(message.arguments[i].value, values[i]);
    }
    arena_free(&arena);
    buffer_free(&out);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(varints_change_length_where_the_specification_says),
        cmocka_unit_test(a_frame_is_incomplete_until_its_last_byte),
        cmocka_unit_test(arguments_of_every_type_become_text),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
