#include "policy/list_text.h"

#include "base/encoding.h"
#include "base/escape.h"

#include <cJSON.h>

/* A parsed document takes up to 40 times its size. */
enum { JSON_DOCUMENT_MAX = 8 * 1024 * 1024 };

static const char *add_entry(struct entry_set *set, struct slice entry) {
    return entry_set_add(set, entry) || entry_set_count(set) < LIST_ENTRIES_MAX
               ? NULL
               : "a list holds at most 4000000 entries";
}

static struct address last_of(struct address_range range) {
    for (unsigned bit = range.bits; bit < ADDRESS_BITS; bit++) {
        range.first.bytes[bit / 8] |= (uint8_t)(0x80 >> bit % 8);
    }
    return range.first;
}

static int compare(struct address a, struct address b) {
    return memcmp(&a, &b, sizeof a);
}

static struct address successor(struct address address) {
    for (int i = sizeof address - 1; i >= 0 && ++address.bytes[i] == 0; i--) {
    }
    return address;
}

static struct address_range widest_range_from(struct address first, struct address last) {
    struct address_range range = {first, ADDRESS_BITS};
    while (range.bits > 0) {
        struct address_range wider = address_range_of(&first, range.bits - 1U);
        if (compare(wider.first, first) != 0 || compare(last_of(wider), last) > 0) {
            break;
        }
        range = wider;
    }
    return range;
}

/* 10.0.0.1-10.0.0.6 gives 10.0.0.1, 10.0.0.2/31, 10.0.0.4/31 and 10.0.0.6. */
static const char *add_span(struct entry_set *set, struct address first, struct address last) {
    if (address_is_v4(&first) != address_is_v4(&last) || compare(first, last) > 0) {
        return "a range goes from a lower to a higher address of the same family";
    }
    for (;;) {
        struct address_range range = widest_range_from(first, last);
        char text[ADDRESS_TEXT_SIZE];
        const char *fault =
            add_entry(set, (struct slice){text, address_range_format(&range, text)});
        if (fault || compare(last_of(range), last) == 0) {
            return fault;
        }
        first = successor(last_of(range));
    }
}

static const char *add_typed(struct entry_set *set, enum list_type type, struct slice typed,
                             struct buffer *scratch) {
    struct slice first_text;
    struct slice last_text = typed;
    struct address first;
    struct address last;
    if (type == LIST_IP && slice_cut(&last_text, '-', &first_text) &&
        address_parse(first_text, &first) && address_parse(last_text, &last)) {
        return add_span(set, first, last);
    }
    scratch->size = 0;
    const char *fault = entry_normalize(type, typed, scratch);
    return fault ? fault : add_entry(set, buffer_slice(scratch));
}

const char *list_text_add(struct entry_set *set, enum list_type type, struct slice typed) {
    struct buffer scratch = {0};
    const char *fault = add_typed(set, type, typed, &scratch);
    buffer_free(&scratch);
    return fault;
}

struct reader {
    struct entry_set *set;
    enum list_type type;
    struct list_report *report;
    struct slice rest;
    size_t line;
    struct buffer scratch;
    struct buffer unread_key; /* the first JSON key that seemed to hold entries, but is not known */
    size_t unread_line;
};

static void report_fault(struct reader *reader, struct slice typed, const char *fault) {
    struct list_report *report = reader->report;
    if (report->bad_lines++ == 0) {
        report->first_bad_line = reader->line;
        escape_quoted(&report->first_fault, typed);
        buffer_printf(&report->first_fault, ": %s", fault);
    }
}

static void read_entry(struct reader *reader, struct slice typed) {
    const char *fault = add_typed(reader->set, reader->type, typed, &reader->scratch);
    if (fault) {
        report_fault(reader, typed, fault);
    } else {
        reader->report->good_lines++;
    }
}

/* A line ends in LF, CRLF or CR. */
static struct slice take_line(struct slice *rest) {
    struct slice line = {rest->data, 0};
    while (line.size < rest->size && line.data[line.size] != '\n' && line.data[line.size] != '\r') {
        line.size++;
    }
    *rest = slice_from(*rest, line.size);
    *rest = slice_from(*rest, slice_starts_with(*rest, SLICE("\r\n")) ? 2 : rest->size > 0);
    return line;
}

/* Also of what cannot be seen: the no-break and zero-width spaces of text from a web page, and the
 * byte-order marks of files that were joined. */
static struct slice trim(struct slice text) {
    const struct slice unseen[] = {SLICE("\xc2\xa0"), SLICE("\xe2\x80\x8b"), SLICE("\xef\xbb\xbf")};
    for (size_t size = 0; size != text.size;) {
        size = text.size;
        text = slice_trim(text);
        for (size_t i = 0; i < COUNT_OF(unseen); i++) {
            text = slice_from(text, slice_starts_with(text, unseen[i]) ? unseen[i].size : 0);
            text.size -= slice_ends_with(text, unseen[i]) ? unseen[i].size : 0;
        }
    }
    return text;
}

/* Where an entry may itself hold '#' or ';', only a whole line is a comment. */
static struct slice without_comment(struct slice line, enum list_type type) {
    line = trim(line);
    size_t reach = type == LIST_IP || type == LIST_DOMAIN ? line.size : line.size > 0;
    for (size_t i = 0; i < reach; i++) {
        if (line.data[i] == '#' || line.data[i] == ';') {
            return trim((struct slice){line.data, i});
        }
    }
    return line;
}

static bool is_one_of(struct slice word, const char *const *words) {
    while (*words && !slice_equal(word, slice_of(*words))) {
        words++;
    }
    return *words != NULL;
}

/* Of the Tor Project's records, only "ExitAddress ADDRESS DATE TIME" gives an entry. */
static struct slice without_tor_record(struct slice line) {
    static const char *const other_keywords[] = {"ExitNode",   "Published", "LastStatus",
                                                 "Downloaded", "@type",     NULL};
    struct slice rest = line;
    struct slice word;
    if (!slice_cut(&rest, ' ', &word)) {
        return line;
    }
    if (slice_equal(word, SLICE("ExitAddress"))) {
        rest = slice_trim(rest);
        slice_cut(&rest, ' ', &word);
        return word;
    }
    return is_one_of(word, other_keywords) ? SLICE("") : line;
}

static void note_unread(struct reader *reader, const char *key, const char *text) {
    struct address_range range;
    if (reader->unread_line == 0 &&
        (reader->type != LIST_IP || address_range_parse(slice_of(text), &range))) {
        reader->unread_line = reader->line;
        buffer_add(&reader->unread_key, slice_of(key));
    }
}

/* Takes the strings under the keys that publishers use, and those under no key: a bare array. */
static void read_json_value(struct reader *reader, const cJSON *value, const char *key) {
    static const char *const entry_keys[] = {"ipv4Prefix", "ipv6Prefix",  "cidr",
                                             "ip_prefix",  "ipv6_prefix", NULL};
    if (cJSON_IsString(value) && (!key || is_one_of(slice_of(key), entry_keys))) {
        read_entry(reader, slice_of(value->valuestring));
    } else if (cJSON_IsString(value)) {
        note_unread(reader, key, value->valuestring);
    }
    for (const cJSON *child = value->child; child; child = child->next) {
        read_json_value(reader, child, child->string ? child->string : key);
    }
}

/* Counts the lines of `text` after its first, and returns the last. */
static struct slice pass_lines(struct reader *reader, struct slice text) {
    struct slice line = take_line(&text);
    for (; text.size > 0; reader->line++) {
        line = take_line(&text);
    }
    return line;
}

/* Reads the document that starts at `line`, however many lines it takes. */
static void read_json(struct reader *reader, struct slice line) {
    struct slice text = {line.data, (size_t)(reader->rest.data - line.data) + reader->rest.size};
    const char *end = NULL;
    cJSON *document = cJSON_ParseWithLengthOpts(
        text.data, text.size < JSON_DOCUMENT_MAX ? text.size : JSON_DOCUMENT_MAX, &end, false);
    struct slice taken = {text.data, (size_t)(end - text.data)};
    if (!document) {
        taken.size++; /* the byte at fault */
        report_fault(reader, slice_trim(pass_lines(reader, taken)),
                     "the JSON is cut off, malformed or above 8 MiB");
        reader->report->broken = true;
        return;
    }
    read_json_value(reader, document, NULL);
    cJSON_Delete(document);
    reader->rest = slice_from(text, taken.size);
    pass_lines(reader, taken);
    reader->line--; /* what follows the document is still on its last line */
}

/* An entry of text may itself start with a bracket, as "[FBAN" and "{jndi:" do. */
static bool starts_json(const struct reader *reader, struct slice line) {
    const struct list_report *report = reader->report;
    if ((line.data[0] != '{' && line.data[0] != '[') ||
        (reader->type != LIST_IP && report->good_lines + report->bad_lines > 0)) {
        return false;
    }
    struct slice after = slice_trim(slice_from(line, 1));
    char next = after.size > 0 ? after.data[0] : '"';
    return next == '"' || next == '{' || next == '}' || next == ']';
}

static void read_line(struct reader *reader) {
    reader->line++;
    struct slice line = without_comment(take_line(&reader->rest), reader->type);
    if (line.size > 0 && starts_json(reader, line)) {
        read_json(reader, line);
        return;
    }
    line = reader->type == LIST_IP ? without_tor_record(line) : line;
    if (line.size > 0) {
        read_entry(reader, line);
    }
}

void list_text_read(struct entry_set *set, enum list_type type, struct slice bytes,
                    struct list_report *report) {
    *report = (struct list_report){0};
    struct buffer text = {0};
    buffer_add(&text, bytes);
    encoding_to_utf8(&text);
    struct reader reader = {set, type, report, buffer_slice(&text)};
    while (reader.rest.size > 0 && !report->broken) {
        read_line(&reader);
    }
    if (report->good_lines == 0 && reader.unread_line > 0) {
        reader.line = reader.unread_line;
        report_fault(&reader, buffer_slice(&reader.unread_key),
                     "entries are not read from this JSON key; give an array of texts, or one "
                     "entry to a line");
    }
    buffer_free(&reader.unread_key);
    buffer_free(&reader.scratch);
    buffer_free(&text);
}
