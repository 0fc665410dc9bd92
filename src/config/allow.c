/* allow.c: "WHO [ro|rw]" to rules. */
#include "config/allow.h"

#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>

#include "base/text.h"
#include "base/units.h"

#define BLANKS " \t"
#define LOOKUP_BYTES MIB /* a group's entry lists all its members */

static const struct {
    const char *word;
    enum rule_kind kind;
} kinds[] = {
    {"user", RULE_USER}, {"uid", RULE_USER},         {"group", RULE_GROUP},
    {"gid", RULE_GROUP}, {"cert", RULE_CERTIFICATE}, {"certificate", RULE_CERTIFICATE},
    {"psk", RULE_PSK},   {"address", RULE_RANGE},    {"ip", RULE_RANGE},
};

/* Each take_ function returns the rest of the line. A bare address has no keyword. */
static const char *take_kind(struct rule *rule, const char *text)
{
    size_t length = strcspn(text, ":" BLANKS);

    rule->kind = RULE_RANGE;
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (strlen(kinds[i].word) != length || strncasecmp(text, kinds[i].word, length) != 0)
            continue;
        rule->kind = kinds[i].kind;
        text += length + (text[length] == ':');
        return text + strspn(text, BLANKS);
    }
    return text;
}

static const char *take_name(struct rule *rule, const char *text)
{
    const char *closing = *text == '"' || *text == '\'' ? strchr(text + 1, *text) : NULL;
    const char *start = closing ? text + 1 : text;
    const char *end = closing ? closing : text + strcspn(text, "," BLANKS);

    rule->name = text_intern_and_free(must_format("%.*s", (int)(end - start), start));
    end += closing != NULL;
    return end + strspn(end, "," BLANKS);
}

static int parse_mode(struct rule *rule, const char *text, struct error *error)
{
    rule->is_read_only = strcasecmp(text, "ro") == 0 || strcasecmp(text, "read-only") == 0;
    if (rule->is_read_only || !*text || strcasecmp(text, "rw") == 0 ||
        strcasecmp(text, "read-write") == 0)
        return 0;
    return FAIL(error, EINVAL,
                "'%.80s' is neither ro nor rw; give each client a line, and quote a name that "
                "has spaces",
                text);
}

static bool look_up(struct rule *rule)
{
    AUTO_FREE char *scratch = must_calloc(1, LOOKUP_BYTES);
    struct passwd user, *found_user = NULL;
    struct group group, *found_group = NULL;

    if (rule->kind == RULE_USER)
        getpwnam_r(rule->name, &user, scratch, LOOKUP_BYTES, &found_user);
    else
        getgrnam_r(rule->name, &group, scratch, LOOKUP_BYTES, &found_group);
    rule->id = found_user ? user.pw_uid : found_group ? group.gr_gid : 0;
    return found_user || found_group;
}

static int parse_account(struct rule *rule, struct error *error)
{
    uint64_t id;

    if (parse_number(rule->name, &id, error) == 0 && id < UINT32_MAX)
        rule->id = (uint32_t)id;
    else if (!look_up(rule))
        return FAIL(error, EINVAL, "there is no %s named '%.80s'; create it, or give its number",
                    rule->kind == RULE_USER ? "user" : "group", rule->name);
    return 0;
}

static struct ip_address network_of(struct ip_address address, unsigned prefix_bits)
{
    for (unsigned bit = prefix_bits; bit < 8 * sizeof(address.bytes); bit++)
        address.bytes[bit / 8] &= (uint8_t) ~(0x80 >> bit % 8);
    return address;
}

static int parse_range(struct rule *rule, struct error *error)
{
    const char *text = rule->name, *slash = strchrnul(text, '/');
    int brackets = slash - text > 2 && *text == '[' && slash[-1] == ']';
    AUTO_FREE char *host = must_format("%.*s", (int)(slash - text) - 2 * brackets, text + brackets);
    bool is_address = ip_parse(host, &rule->network);
    uint64_t most = rule->network.family == AF_INET ? 32 : 128, bits = most;

    if (!is_address)
        return FAIL(error, EINVAL,
                    "'%.80s' is none of user:NAME, group:NAME, cert:NAME, psk:NAME, anyone, or an "
                    "address such as 10.0.0.0/8",
                    text);
    if (*slash && (parse_number(slash + 1, &bits, error) < 0 || bits > most))
        return FAIL(error, EINVAL, "'%.80s' needs a prefix length from 0 to %u", text,
                    (unsigned)most);
    rule->prefix_bits = (unsigned)bits;

    struct ip_address network = network_of(rule->network, rule->prefix_bits);
    if (!ip_equal(&network, &rule->network))
        return FAIL(error, EINVAL, "'%.80s' is not the start of its range; write %s/%u or %s", text,
                    ip_format(&network).text, rule->prefix_bits, ip_format(&rule->network).text);
    return 0;
}

static int parse_rule(struct rule *rule, const char *text, const struct settings *settings,
                      struct error *error)
{
    const char *mode = take_name(rule, take_kind(rule, text));
    int err = 0;

    if (!*rule->name)
        err = FAIL(error, EINVAL, "it names nobody; write user:alice rw, or 10.0.0.0/8 ro");
    else if (rule->kind == RULE_USER || rule->kind == RULE_GROUP)
        err = parse_account(rule, error);
    else if (rule->kind == RULE_RANGE && strcasecmp(rule->name, "anyone") == 0)
        rule->kind = RULE_ANYONE;
    else if (rule->kind == RULE_RANGE)
        err = parse_range(rule, error);
    else if (rule->kind == RULE_CERTIFICATE && !settings->tls_dir)
        err = FAIL(error, EINVAL, "a certificate name needs 'tls-dir' in [daemon]");
    else if (rule->kind == RULE_PSK && !settings->tls_psk)
        err = FAIL(error, EINVAL, "a PSK identity needs 'tls-psk' in [daemon]");
    return err ? err : parse_mode(rule, mode, error);
}

int rules_parse(struct rules *rules, const struct section *section, const struct settings *settings,
                struct error *error)
{
    for (size_t i = 0; i < section->entry_count; i++) {
        const struct entry *entry = &section->entries[i];

        if (strcmp(entry->key, "allow") != 0)
            continue;

        struct rule *rule = APPEND(rules->items, rules->count);
        rule->origin = entry->origin;
        if (parse_rule(rule, text_with_plain_blanks(entry->value), settings, error) < 0)
            return FAIL_AT(error, entry->origin, "allow: %s", error->text);
    }
    return 0;
}

bool rules_are_equal(const struct rules *a, const struct rules *b)
{
    bool are_equal = a->count == b->count;

    for (size_t i = 0; are_equal && i < a->count; i++)
        are_equal = a->items[i].kind == b->items[i].kind && a->items[i].name == b->items[i].name &&
                    a->items[i].id == b->items[i].id &&
                    a->items[i].is_read_only == b->items[i].is_read_only;
    return are_equal;
}

bool rules_have_kind(const struct rules *rules, enum rule_kind kind)
{
    for (size_t i = 0; i < rules->count; i++)
        if (rules->items[i].kind == kind)
            return true;
    return false;
}

bool rule_covers_address(const struct rule *rule, const struct ip_address *address)
{
    struct ip_address network = network_of(*address, rule->prefix_bits);

    return ip_equal(&network, &rule->network);
}
