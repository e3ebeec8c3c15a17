#include "policy/subject.h"

#include "base/hash.h"
#include "policy/policy.h"
#include "policy/request/clean.h"

static const char not_a_subject[] =
    "expected an address, a range, name=value, a=x,b=y or limit=NAME";

static bool needs_escape(char c) {
    return (unsigned char)c <= ' ' || (unsigned char)c > '~' || c == '%' || c == ',' || c == '=' ||
           c == '#' || c == '?';
}

/* Whether the value is written out, and not as its digest. */
static bool fits(struct slice value) {
    size_t size = value.size;
    for (size_t i = 0; i < value.size && size <= SUBJECT_VALUE_MAX; i++) {
        size += needs_escape(value.data[i]) ? 2 : 0;
    }
    return size <= SUBJECT_VALUE_MAX;
}

/* `out` has room for SUBJECT_VALUE_MAX. Returns the end. */
static char *write_value(char *out, struct slice value, unsigned form, struct arena *arena) {
    if (form & KEY_LOWER) {
        value = clean_lower(slice_trim(value), arena);
    }
    if ((form & KEY_HASH) || !fits(value)) {
        *out++ = '#';
        hash_digest(value, out);
        return out + DIGEST_TEXT_SIZE;
    }
    for (size_t i = 0; i < value.size; i++) {
        char byte = value.data[i];
        if (needs_escape(byte)) {
            *out++ = '%';
            *out++ = "0123456789ABCDEF"[(unsigned char)byte >> 4];
            byte = "0123456789ABCDEF"[byte & 15];
        }
        *out++ = byte;
    }
    return out;
}

static char *write_long_value(char *out, struct slice value, unsigned form,
                              struct findings *findings) {
    struct finding finding = {value.data, FINDING_SUBJECT_PART, form};
    const struct finding *known = findings_recall(findings, finding);
    if (known) {
        return mempcpy(out, known->answer.data, known->answer.size);
    }
    char *end = write_value(out, value, form, findings->arena);
    finding.answer = (struct slice){out, (size_t)(end - out)};
    findings_keep(findings, finding);
    return end;
}

bool key_is_address(const struct key *key) {
    return key->count == 1 && key->parts[0].name.field == FIELD_IP &&
           !(key->parts[0].form & KEY_HASH);
}

struct slice subject_of_request(const struct key *key, const struct request *request,
                                struct arena *arena) {
    if (key_is_address(key)) {
        return request->client_subject;
    }
    char text[SUBJECT_PARTS_MAX * (POLICY_NAME_MAX + SUBJECT_VALUE_MAX + 2)];
    char *end = text;
    for (size_t i = 0; i < key->count; i++) {
        const struct value_name *name = &key->parts[i].name;
        struct slice value =
            name->field == FIELD_IP ? request->client_subject : request_value(request, name);
        if (!value.data) {
            return value;
        }
        if (i > 0) {
            *end++ = ',';
        }
        end = mempcpy(end, name->text.data, name->text.size);
        *end++ = '=';
        unsigned form = key->parts[i].form;
        end = findings_cover(request->findings, value)
                  ? write_long_value(end, value, form, request->findings)
                  : write_value(end, value, form, arena);
    }
    return arena_copy(arena, (struct slice){text, (size_t)(end - text)});
}

enum subject_kind subject_kind_of(struct slice subject) {
    if (subject.size == 0 || !memchr(subject.data, '=', subject.size)) {
        return SUBJECT_ADDRESS;
    }
    return slice_starts_with(subject, SLICE("limit=")) && !memchr(subject.data, ',', subject.size)
               ? SUBJECT_LIMIT
               : SUBJECT_VALUES;
}

bool subject_names(struct slice subject, struct key *names) {
    names->count = 0;
    for (bool more = true; more;) {
        struct slice part;
        struct slice name;
        more = slice_cut(&subject, ',', &part);
        if (!slice_cut(&part, '=', &name) || !value_name_is_valid(name) ||
            names->count == SUBJECT_PARTS_MAX) {
            return false;
        }
        names->parts[names->count++] = (struct key_part){{name, field_of_name(name)}, KEY_AS_SENT};
    }
    return true;
}

/* What a typed subject is read by. */
struct spelling_rules {
    const struct policy *policy;
    const struct key *key; /* NULL: all the policy's keys */
};

static unsigned form_of(struct spelling_rules rules, struct slice name) {
    if (!rules.key) {
        const struct name_use *use = policy_find_name_use(rules.policy, name);
        return use ? use->typed_form : KEY_AS_SENT;
    }
    for (size_t i = 0; i < rules.key->count; i++) {
        if (slice_equal(rules.key->parts[i].name.text, name)) {
            return rules.key->parts[i].form;
        }
    }
    return KEY_AS_SENT;
}

/* One IPv6 address stands for its prefix, as in counting. */
static bool parse_address(struct slice typed, const struct policy *policy, struct arena *arena,
                          struct slice *subject) {
    struct address_range range;
    if (typed.size == 0 || !address_range_parse(typed, &range)) {
        return false;
    }
    if (!address_is_v4(&range.first) && !memchr(typed.data, '/', typed.size)) {
        range = address_range_of(&range.first, policy->client_ip.ipv6_prefix);
    }
    char *text = arena_alloc(arena, ADDRESS_TEXT_SIZE);
    *subject = (struct slice){text, address_range_format(&range, text)};
    return true;
}

static bool is_digest(struct slice value) {
    if (value.size != 1 + DIGEST_TEXT_SIZE || value.data[0] != '#') {
        return false;
    }
    for (size_t i = 1; i < value.size; i++) {
        if (ascii_hex_value(value.data[i]) < 0) {
            return false;
        }
    }
    return true;
}

/* Turns a typed value into the one that a request would hold. */
static const char *read_value(enum field field, struct slice *value, const struct policy *policy,
                              struct arena *arena) {
    if (field == FIELD_IP) {
        return parse_address(*value, policy, arena, value) ? NULL : "ip takes an address";
    }
    if (field != FIELD_PATH) { /* cleaning a path decodes it */
        char *decoded = arena_alloc(arena, value->size + 1);
        *value = (struct slice){decoded, percent_decode(*value, decoded)};
    }
    *value = request_clean_value(field, *value, arena);
    return NULL;
}

static const char *add_part(struct attribute part, bool alone, struct spelling_rules rules,
                            struct arena *arena, struct buffer *subject) {
    unsigned form = form_of(rules, part.name);
    enum field field = field_of_name(part.name);
    bool digested = is_digest(part.value);
    const char *fault = digested ? NULL : read_value(field, &part.value, rules.policy, arena);
    if (fault) {
        return fault;
    }
    if (digested || !alone || field != FIELD_IP || (form & KEY_HASH)) {
        buffer_add(subject, part.name);
        buffer_add_byte(subject, '=');
    }
    if (digested) {
        buffer_add(subject, clean_lower(part.value, arena));
    } else {
        char *end =
            write_value(buffer_reserve(subject, SUBJECT_VALUE_MAX), part.value, form, arena);
        subject->size = (size_t)(end - subject->data);
    }
    return NULL;
}

/* Puts the parts in byte order of their names. */
static const char *split_parts(struct slice typed, struct attribute parts[SUBJECT_PARTS_MAX],
                               size_t *count, struct arena *arena) {
    for (bool more = true; more;) {
        struct attribute part;
        more = slice_cut(&typed, ',', &part.value);
        if (!slice_cut(&part.value, '=', &part.name)) {
            return "expected name=value in each part; a comma in a value is written %2C";
        }
        part.name = clean_lower(slice_trim(part.name), arena);
        if (!value_name_is_valid(part.name)) {
            return "a name is 1 to 64 letters, digits, '_', '-' and '.'";
        }
        if (*count == SUBJECT_PARTS_MAX) {
            return "a subject has at most 8 parts";
        }
        size_t place = (*count)++;
        for (; place > 0 && slice_compare(parts[place - 1].name, part.name) > 0; place--) {
            parts[place] = parts[place - 1];
        }
        if (place > 0 && slice_equal(parts[place - 1].name, part.name)) {
            return "a subject gives each name once";
        }
        parts[place] = part;
    }
    return NULL;
}

static const char *parse_values(struct slice typed, struct spelling_rules rules,
                                struct arena *arena, struct buffer *subject) {
    struct attribute parts[SUBJECT_PARTS_MAX];
    size_t count = 0;
    const char *fault = split_parts(typed, parts, &count, arena);
    if (!fault && count == 1 && slice_equal(parts[0].name, SLICE("limit"))) {
        buffer_add(subject, SLICE("limit="));
        buffer_add(subject, parts[0].value);
        return value_name_is_valid(parts[0].value) ? NULL : "expected a limit's name after limit=";
    }
    for (size_t i = 0; i < count && !fault; i++) {
        if (i > 0) {
            buffer_add_byte(subject, ',');
        }
        fault = add_part(parts[i], count == 1, rules, arena, subject);
    }
    return fault;
}

const char *subject_parse(struct slice typed, const struct policy *policy, const struct key *key,
                          struct buffer *subject) {
    struct arena arena = {0};
    struct spelling_rules rules = {policy, key};
    struct slice address;
    size_t start = subject->size;
    const char *fault = NULL;
    typed = slice_trim(typed);
    if (subject_kind_of(typed) != SUBJECT_ADDRESS) {
        fault = parse_values(typed, rules, &arena, subject);
    } else if (!parse_address(typed, policy, &arena, &address)) {
        fault = not_a_subject;
    } else if (key && form_of(rules, SLICE("ip")) == KEY_HASH) {
        fault = add_part((struct attribute){SLICE("ip"), typed}, true, rules, &arena, subject);
    } else {
        buffer_add(subject, address);
    }
    if (fault) {
        subject->size = start;
    }
    arena_free(&arena);
    return fault;
}
