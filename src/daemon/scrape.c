/* scrape.c: one GET a connection is all of HTTP that Prometheus needs. */
#include "daemon/scrape.h"

#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/text.h"
#include "control/measure.h"
#include "daemon/daemon.h"
#include "export/listener.h"

#define MOST_CLIENTS 16
#define REQUEST_TIMEOUT (2 * VIOLA_SECOND)
#define ANSWER_TIMEOUT (10 * VIOLA_SECOND)

struct port {
    struct link link;
    const char *address;
    int fd;
    struct fiber *fiber;
    bool is_closing;
};

struct page {
    json_t *measures;
    char *text;
    size_t length;
};

static struct list ports;
static size_t client_count;
static struct mutex answering; /* a page can take megabytes */

static bool receive_head(int fd, char *head, size_t room)
{
    uint64_t deadline = viola_now() + REQUEST_TIMEOUT;

    for (size_t used = 0; !strstr(head, "\r\n\r\n") && !strstr(head, "\n\n");) {
        ssize_t count = recv(fd, head + used, room - 1 - used, MSG_DONTWAIT);

        if (!count || (count < 0 && (errno != EAGAIN || viola_now() >= deadline)))
            return false;
        if (count < 0)
            fd_wait(fd, POLLIN, deadline);
        used += count < 0 ? 0 : (size_t)count;
    }
    return true;
}

static bool send_all(int fd, const char *data, size_t length, uint64_t deadline)
{
    while (length) {
        ssize_t count = send(fd, data, length, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (count < 0 && (errno != EAGAIN || viola_now() >= deadline))
            return false;
        if (count < 0) {
            fd_wait(fd, POLLOUT, deadline);
        } else {
            data += count;
            length -= (size_t)count;
        }
    }
    return true;
}

static void answer(int fd, const char *status, const char *body, size_t length)
{
    uint64_t deadline = viola_now() + ANSWER_TIMEOUT;
    char *head = must_format("HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; "
                             "charset=utf-8\r\nContent-Length: %zu\r\nConnection: close\r\n\r\n",
                             status, length);

    if (send_all(fd, head, strlen(head), deadline))
        send_all(fd, body, length, deadline);
    free(head);
}

static void format_page(void *context)
{
    struct page *page = context;

    page->text = metrics_format(page->measures, &page->length);
    json_decref(page->measures);
}

static void send_metrics(int fd)
{
    mutex_lock(&answering);
    json_t *health = daemon_describe_health();
    struct page page = {measure_graph(&self.graph)};

    json_object_set(page.measures, "health", json_object_get(health, "health"));
    json_decref(health);
    viola_offload(format_page, &page);
    answer(fd, "200 OK", page.text, page.length);
    free(page.text);
    mutex_unlock(&answering);
}

static void serve(void *argument)
{
    static const char hint[] = "Only GET /metrics is served here.\n";
    int fd = *(int *)argument;
    char head[8 * KIB] = "";

    free(argument);
    if (receive_head(fd, head, sizeof(head))) {
        const char *rest = text_after(head, "GET /metrics");

        if (rest && (*rest == ' ' || *rest == '?') && !self.must_stop)
            send_metrics(fd);
        else
            answer(fd, "404 Not Found", hint, strlen(hint));
    }
    close(fd);
    client_count--;
}

static void accept_clients(void *argument)
{
    struct port *port = argument;

    while (!port->is_closing) {
        bool has_room = self.has_started && client_count < MOST_CLIENTS;

        if (has_room && !fd_wait(port->fd, POLLIN, FOREVER))
            continue;

        int fd = has_room ? accept4(port->fd, NULL, NULL, SOCK_CLOEXEC) : -1;
        if (fd < 0) {
            viola_sleep(20 * VIOLA_MILLISECOND);
            continue;
        }
        client_count++;
        fiber_start(serve, memcpy(must_calloc(1, sizeof(fd)), &fd, sizeof(fd)));
    }
    port->fiber = NULL;
}

int scrape_open(const struct address *address, bool is_before_network, struct error *error)
{
    struct sockets sockets = {0};

    list_for_each (struct port, port, &ports)
        if (port->address == address->text)
            return 0;

    int err = address->text ? sockets_bind(&sockets, address, is_before_network, error) : 0;
    for (size_t i = 0; i < sockets.count; i++) {
        struct port *port = must_calloc(1, sizeof(*port));

        *port = (struct port){.address = address->text, .fd = sockets.fds[i]};
        port->fiber = fiber_start(accept_clients, port);
        list_append(&ports, &port->link);
    }
    if (err)
        error_prefix(error, "metrics");
    return err;
}

void scrape_prune(const struct address *address)
{
    list_for_each (struct port, port, &ports) {
        if (address && port->address == address->text)
            continue;
        port->is_closing = true;
        while (port->fiber) {
            fiber_wake(port->fiber);
            viola_sleep(VIOLA_MILLISECOND);
        }
        close(port->fd);
        list_remove(&ports, &port->link);
        free(port);
    }
}
