/* scrape.c: runs the HTTP server of helpers/metrics, and makes its pages on the I/O thread. */
#include <dlfcn.h>
#include <semaphore.h>

#include "base/fs.h"
#include "control/describe.h"
#include "daemon/daemon.h"
#include "daemon/metrics_server.h"
#include "export/listener.h"

/* Prometheus and the like run as system accounts. People and `nobody` have higher numbers. */
#define LAST_SYSTEM_UID 999

struct page {
    struct message message;
    sem_t is_done;
    struct peer client;
    bool is_refused;
    json_t *measures;
    char *text;
    size_t length;
};

static const struct metrics_module *module;
static struct {
    struct mutex changing;
    const char *address;
    struct sockets sockets;
    void *servers[COUNT_OF((struct sockets){0}.fds)];
} scrape;

static void format_page(void *context)
{
    struct page *page = context;

    page->text = metrics_format(page->measures, &page->length);
    json_decref(page->measures);
}

/* The page names every volume, also those that `allow` hides from the client. */
static bool may_read(const struct peer *client)
{
    return running_settings()->metrics_public || peer_is_trusted(client) ||
           (client->has_user && client->uid <= LAST_SYSTEM_UID);
}

static void fill_page(void *context)
{
    struct page *page = context;
    bool is_serving = self.has_started && !self.must_stop;

    page->is_refused = is_serving && !may_read(&page->client);
    if (is_serving && !page->is_refused) {
        json_auto_t *health = daemon_describe_health();

        page->measures = measure_graph(&self.graph);
        json_object_set(page->measures, "health", json_object_get(health, "health"));
        viola_offload(format_page, page);
    }
    sem_post(&page->is_done);
}

static void deliver_request(struct message *message)
{
    fiber_start(fill_page, CONTAINER_OF(message, struct page, message));
}

static int make_page(int fd, char **text, size_t *length)
{
    struct page page = {.message.deliver = deliver_request, .client = peer_of(fd)};

    sem_init(&page.is_done, 0, 0);
    message_post(&page.message);
    while (sem_wait(&page.is_done) < 0)
        continue;
    *text = page.text;
    *length = page.length;
    if (page.is_refused)
        return -EACCES;
    return page.text ? 0 : -EAGAIN;
}

static int start_servers(void *unused, struct error *error)
{
    module = module ? module : program_module(METRICS_MODULE, METRICS_SYMBOL);

    int err = module ? 0 : FAIL(error, EIO, "%s", dlerror());
    for (size_t i = 0; i < scrape.sockets.count; i++) {
        scrape.servers[i] = module ? module->start(scrape.sockets.fds[i], make_page) : NULL;
        if (!module)
            close(scrape.sockets.fds[i]);
        else if (!scrape.servers[i])
            err = FAIL(error, EIO, "cannot start the HTTP server");
    }
    return err;
}

/* This runs off the I/O thread, because a connection may be waiting for that thread. */
static void stop_servers(void *unused)
{
    for (size_t i = 0; i < scrape.sockets.count; i++)
        if (scrape.servers[i])
            module->stop(scrape.servers[i]);
}

static int move_to(const struct address *address, bool is_before_network, struct error *error)
{
    if (scrape.sockets.count)
        viola_offload(stop_servers, NULL);
    scrape.sockets.count = 0;

    int err = address->text ? sockets_bind(&scrape.sockets, address, is_before_network, error) : 0;
    if (scrape.sockets.count && offload_call(start_servers, NULL, error) < 0)
        err = -EIO;
    scrape.address = err ? NULL : address->text;
    return err;
}

int scrape_listen(const struct address *address, bool is_before_network, struct error *error)
{
    mutex_lock(&scrape.changing);
    bool is_current = address->text && address->text == scrape.address;
    int err = is_current ? 0 : move_to(address, is_before_network, error);
    mutex_unlock(&scrape.changing);
    if (err)
        error_prefix(error, "metrics");
    return err;
}
