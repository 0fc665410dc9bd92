/* etcd.c: the gateway's encodings: bytes as base64, numbers as strings, and zeroes left out. */
#include "cluster/etcd.h"

#include <inttypes.h>
#include <sodium.h>
#include <string.h>
#include <viola/runtime.h>

#include "base/text.h"
#include "cluster/gateway.h"

static struct key prefix;
static void (*watcher)(json_t *item);

struct key etcd_key(const char *format, ...)
{
    struct key key;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(key.text, sizeof(key.text), format, arguments);
    va_end(arguments);
    return key;
}

void etcd_set_prefix(const char *cluster_name)
{
    prefix = etcd_key("viola/%s/", cluster_name);
}

static json_t *encode(const char *bytes, size_t length)
{
    size_t size = sodium_base64_ENCODED_LEN(length, sodium_base64_VARIANT_ORIGINAL);
    AUTO_FREE char *text = must_calloc(1, size);

    return json_string(sodium_bin2base64(text, size, (const uint8_t *)bytes, length,
                                         sodium_base64_VARIANT_ORIGINAL));
}

static char *decode(const json_t *object, const char *member)
{
    const char *text = json_member_text(object, member);
    size_t length = text ? strlen(text) : 0;
    char *bytes = must_calloc(1, length + 1);

    if (text && sodium_base642bin((uint8_t *)bytes, length, text, length, NULL, NULL, NULL,
                                  sodium_base64_VARIANT_ORIGINAL) < 0)
        *bytes = '\0';
    return bytes;
}

/* The range of a folder's keys ends at the folder's name with its last byte raised by one. */
static json_t *encode_key(const char *relative, bool is_folder_end)
{
    AUTO_FREE char *key = must_format("%s%s", prefix.text, relative);
    size_t length = strlen(key);

    key[length - 1] = (char)(key[length - 1] + is_folder_end);
    return encode(key, length);
}

static json_t *encode_value(const json_t *value)
{
    size_t length = json_dumpb(value, NULL, 0, JSON_COMPACT);
    AUTO_FREE char *text = must_calloc(1, length + 1);

    json_dumpb(value, text, length, JSON_COMPACT);
    return encode(text, length);
}

static json_t *encode_number(uint64_t number)
{
    return json_sprintf("%" PRId64, (int64_t)number);
}

static uint64_t number_in(const json_t *object, const char *member)
{
    const char *text = json_member_text(object, member);

    return text ? (uint64_t)strtoll(text, NULL, 10) : 0;
}

static json_t *item_from(const json_t *pair, bool has_value)
{
    AUTO_FREE char *key = decode(pair, "key"), *text = decode(pair, "value");
    const char *relative = text_after(key, prefix.text);
    json_t *value = has_value ? json_loads(text, 0, NULL) : NULL;

    return json_pack("{s:o, s:o*, s:o, s:o, s:o}", "key", json_text(relative ? relative : key),
                     "value", value || !has_value ? value : json_null(), "created",
                     json_bits(number_in(pair, "create_revision")), "modified",
                     json_bits(number_in(pair, "mod_revision")), "lease",
                     json_bits(number_in(pair, "lease")));
}

int etcd_get(struct key key, json_t **item, struct error *error)
{
    json_auto_t *reply = NULL;
    int err = gateway_call("kv/range", json_pack("{s:o}", "key", encode_key(key.text, false)),
                           false, &reply, error);
    const json_t *pair = json_array_get(json_object_get(reply, "kvs"), 0);

    *item = pair ? item_from(pair, true) : NULL;
    return err;
}

static json_t *range_of(const char *folder)
{
    return json_pack("{s:o, s:o}", "key", encode_key(folder, false), "range_end",
                     encode_key(folder, true));
}

int etcd_list(const char *folder, json_t **items, uint64_t *revision, struct error *error)
{
    json_auto_t *reply = NULL;
    int err = gateway_call("kv/range", range_of(folder), false, &reply, error);

    *items = err ? NULL : json_object();
    *revision = number_in(json_object_get(reply, "header"), "revision");
    json_for_each (pair, json_object_get(reply, "kvs")) {
        json_t *item = item_from(pair, true);

        json_object_set_new(*items, json_member_text(item, "key"), item);
    }
    return err;
}

static bool report_events(const json_t *result)
{
    json_for_each (event, json_object_get(result, "events")) {
        json_auto_t *item =
            item_from(json_object_get(event, "kv"), !json_object_get(event, "type"));

        watcher(item);
    }
    return !json_member_is_true(result, "canceled");
}

void etcd_watch(const char *folder, uint64_t revision, void (*on_change)(json_t *item),
                struct error *error)
{
    json_t *range = range_of(folder);

    watcher = on_change;
    json_object_set_new(range, "start_revision", encode_number(revision + 1));
    gateway_stream("watch", json_pack("{s:o}", "create_request", range), report_events, error);
}

static void append(json_t **list, json_t *entry)
{
    *list = *list ? *list : json_array();
    json_array_append_new(*list, entry);
}

static void expect(struct transaction *transaction, struct key key, const char *target,
                   const char *field, uint64_t revision)
{
    append(&transaction->conditions,
           json_pack("{s:o, s:s, s:s, s:o}", "key", encode_key(key.text, false), "target", target,
                     "result", "EQUAL", field, encode_number(revision)));
}

void txn_expect_created(struct transaction *transaction, struct key key, uint64_t revision)
{
    expect(transaction, key, "CREATE", "create_revision", revision);
}

void txn_expect_modified(struct transaction *transaction, struct key key, uint64_t revision)
{
    expect(transaction, key, "MOD", "mod_revision", revision);
}

void txn_put(struct transaction *transaction, struct key key, json_t *taken_value, uint64_t lease)
{
    append(&transaction->changes,
           json_pack("{s:{s:o, s:o, s:o}}", "request_put", "key", encode_key(key.text, false),
                     "value", encode_value(taken_value), "lease", encode_number(lease)));
    json_decref(taken_value);
}

void txn_delete(struct transaction *transaction, struct key key)
{
    append(&transaction->changes,
           json_pack("{s:{s:o}}", "request_delete_range", "key", encode_key(key.text, false)));
}

int txn_run(struct transaction *transaction, uint64_t *revision, struct error *error)
{
    json_auto_t *reply = NULL;
    int err = gateway_call("kv/txn",
                           json_pack("{s:o*, s:o*}", "compare", transaction->conditions, "success",
                                     transaction->changes),
                           false, &reply, error);

    if (!err && !json_member_is_true(reply, "succeeded"))
        err = FAIL(error, -ETCD_CONFLICT, "the cluster has changed meanwhile; try again");
    if (!err && revision)
        *revision = number_in(json_object_get(reply, "header"), "revision");
    *transaction = (struct transaction){0};
    return err;
}

int etcd_raft_index(uint64_t *index, struct error *error)
{
    json_auto_t *reply = NULL;
    int err = gateway_call("maintenance/status", json_object(), false, &reply, error);

    if (!err)
        *index = number_in(reply, "raftIndex");
    return err;
}

static int call_on_lease(const char *path, const char *member, uint64_t number,
                         const char *answer_member, uint64_t *answer, struct error *error)
{
    json_auto_t *reply = NULL;
    int err =
        gateway_call(path, json_pack("{s:o}", member, encode_number(number)), true, &reply, error);

    *answer = number_in(reply, answer_member);
    return err;
}

int etcd_grant(uint64_t duration, uint64_t *lease, struct error *error)
{
    return call_on_lease("lease/grant", "TTL", duration / VIOLA_SECOND, "ID", lease, error);
}

int etcd_renew(uint64_t lease, uint64_t *duration, struct error *error)
{
    int err = call_on_lease("lease/keepalive", "ID", lease, "TTL", duration, error);

    *duration *= VIOLA_SECOND;
    return err;
}

int etcd_revoke(uint64_t lease, struct error *error)
{
    return call_on_lease("lease/revoke", "ID", lease, "TTL", &(uint64_t){0}, error);
}
