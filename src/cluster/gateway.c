/* gateway.c: HTTP on offload threads, and moving on from an etcd member that fails. */
#include "cluster/gateway.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <string.h>

#include "base/fs.h"
#include "base/list.h"
#include "cluster/http.h"
#include "runtime/host.h"
#include "runtime/wait.h"

#define TIMEOUT (3 * VIOLA_SECOND)
#define MOST_IDLE_CLIENTS 2

struct exchange {
    struct link link;
    struct http_client *client;
    struct http_reply *reply;
    const char *endpoint, *path;
    const json_t *request;
    uint64_t deadline;
    bool is_stream;
    atomic_bool is_cancelled;
    json_t *line;
    int result;
    struct error error;
};

static const struct http_module *http;
static struct cluster_settings settings;
static size_t current; /* the etcd member in use */
static struct http_client *idle[MOST_IDLE_CLIENTS];
static size_t idle_count;
static struct list exchanges;
static struct wait_queue exchange_ended;
static bool is_closed;

int gateway_open(const struct cluster_settings *wanted, struct error *error)
{
    settings = *wanted;
    http = program_module(HTTP_MODULE, HTTP_SYMBOL);
    return http ? 0 : FAIL(error, ENOENT, "a cluster needs %s", dlerror());
}

void gateway_cancel(bool only_streams)
{
    list_for_each (struct exchange, exchange, &exchanges) {
        if (only_streams && !exchange->is_stream)
            continue;
        exchange->is_cancelled = true;
        if (exchange->client)
            http->interrupt(exchange->client);
    }
}

void gateway_close(void)
{
    is_closed = true;
    gateway_cancel(false);
    while (!list_is_empty(&exchanges))
        wait_on(&exchange_ended);
    while (idle_count)
        http->destroy(idle[--idle_count]);
}

static void send_request(struct exchange *exchange)
{
    AUTO_FREE char *url = must_format("%s/v3/%s", exchange->endpoint, exchange->path);
    AUTO_WIPE char *body = json_dumps(exchange->request, JSON_COMPACT);

    exchange->reply = http->post(exchange->client, url, body ? body : "");
}

static bool has_line(const struct exchange *exchange)
{
    return exchange->reply->is_complete ||
           (exchange->is_stream && strchr(exchange->reply->body, '\n'));
}

static int parse_line(struct exchange *exchange)
{
    struct http_reply *reply = exchange->reply;
    size_t length = exchange->is_stream ? strcspn(reply->body, "\n") : reply->length;
    json_auto_t *line = json_loadb(reply->body, length, JSON_DISABLE_EOF_CHECK, NULL);
    const json_t *failure = json_object_get(line, "error");
    const char *cause =
        json_is_string(failure) ? json_string_value(failure) : json_member_text(failure, "message");
    int err = 0;

    if (cause)
        err = FAIL(&exchange->error, EIO, "%s", cause);
    else if (!line || reply->status != 200)
        err = FAIL(&exchange->error, EIO, "it gave HTTP status %ld and '%.100s'", reply->status,
                   reply->body);
    else
        exchange->line =
            json_incref(json_object_get(line, "result") ? json_object_get(line, "result") : line);
    length = min_u64(length + 1, reply->length);
    reply->length -= length;
    memmove(reply->body, reply->body + length, reply->length + 1);
    return err;
}

static void receive_line(void *argument)
{
    struct exchange *exchange = argument;
    int err = 0;

    if (!exchange->reply)
        send_request(exchange);
    while (!err && !has_line(exchange)) {
        uint64_t left = subtract_or_zero(exchange->deadline, host->now());

        err = left && !exchange->is_cancelled
                  ? http->wait(exchange->client, (int)min_u64(left / VIOLA_MILLISECOND + 1, 60000),
                               &exchange->error)
                  : FAIL(&exchange->error, ETIMEDOUT, "it does not answer");
    }
    exchange->result = err ? err : parse_line(exchange);
}

static void begin(struct exchange *exchange)
{
    exchange->endpoint = settings.endpoints[current];
    exchange->is_cancelled = is_closed;
    exchange->client = idle_count ? idle[--idle_count] : http->create(settings.tls_dir);
    list_append(&exchanges, &exchange->link);
}

static void destroy_client(void *client)
{
    http->destroy(client);
}

static void end(struct exchange *exchange, struct error *error)
{
    struct http_client *client = exchange->client;

    exchange->client = NULL;
    if (exchange->result)
        error_format(error, "etcd at %s: %s", exchange->endpoint, exchange->error.text);
    if (exchange->result && !exchange->is_cancelled &&
        exchange->endpoint == settings.endpoints[current]) {
        current = (current + 1) % settings.endpoint_count;
        /* A watch on a member that is frozen would never end. */
        gateway_cancel(true);
    }
    if (!exchange->result && !exchange->is_stream && idle_count < MOST_IDLE_CLIENTS)
        idle[idle_count++] = client;
    else
        viola_offload(destroy_client, client);
    list_remove(&exchanges, &exchange->link);
    wake_all(&exchange_ended);
}

int gateway_call(const char *path, json_t *request, bool is_urgent, json_t **reply,
                 struct error *error)
{
    uint64_t timeout = is_urgent ? clamp_u64(settings.lease / 5, VIOLA_SECOND, TIMEOUT) : TIMEOUT;
    int err = FAIL(error, ECANCELED, "the daemon is stopping");

    *reply = NULL;
    for (size_t tries = 0; err && !is_closed && tries < settings.endpoint_count; tries++) {
        struct exchange exchange = {
            .path = path, .request = request, .deadline = viola_now() + timeout};

        begin(&exchange);
        viola_offload(receive_line, &exchange);
        end(&exchange, error);
        *reply = exchange.line;
        err = exchange.result;
        if (exchange.is_cancelled)
            break;
    }
    json_decref(request);
    return err;
}

void gateway_stream(const char *path, json_t *request, bool (*on_result)(const json_t *result),
                    struct error *error)
{
    struct exchange exchange = {
        .path = path, .request = request, .deadline = FOREVER, .is_stream = true};

    error_format(error, "etcd has ended the watch");
    begin(&exchange);
    for (bool goes_on = true; goes_on; exchange.line = NULL) {
        viola_offload(receive_line, &exchange);
        goes_on = !exchange.result && on_result(exchange.line);
        json_decref(exchange.line);
    }
    end(&exchange, error);
    json_decref(request);
}
