/* What every unit test includes first. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/slice.h"

#define assert_slice_equal(actual, expected)                                                       \
    do {                                                                                           \
        struct slice got = (actual);                                                               \
        if (!slice_equal(got, slice_of(expected))) {                                               \
            fail_msg("\"%.*s\" != \"%s\"", SLICE_ARGS(got), expected);                             \
        }                                                                                          \
    } while (0)

#define TEST(name) static void name(void **state __attribute__((unused)))
