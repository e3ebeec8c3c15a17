/* Turns libyaml's complaints into advice. */
#pragma once

#include "policy/config/faults.h"

#include <yaml.h>

#define ADVICE_FOR_STAR "put a value that starts with '*' in quotes, as in \"*.php\""
#define ADVICE_FOR_IPV6 "put an IPv6 address in quotes, as in \"2001:db8::\""
#define CAUSE_NOT_UTF8                                                                             \
    "this value holds a control character or bytes that are not UTF-8; if the file is in a "       \
    "legacy code page, save it as UTF-8"

struct place syntax_place(yaml_mark_t mark);
/* libyaml compares each %TAG with all before it, so many would take hours. None has a use here. */
bool syntax_check_directives(struct slice masked, struct faults *faults);
/* Starts a parser on masked text. */
void syntax_open(yaml_parser_t *parser, struct slice masked);
/* After the parser has failed. The cause quotes nothing, as the text may hold a password. */
void syntax_report(const yaml_parser_t *parser, struct slice masked, struct faults *faults);

/* Text that is copied from a web page may have them, and they cannot be seen. */
bool syntax_has_no_break_space(struct slice text);
#define ADVICE_FOR_NO_BREAK_SPACE "a no-break space (U+00A0) stands near here; type a plain one"
