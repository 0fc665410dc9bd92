/* listener.c: from configured addresses to accepted connections. */
#include "export/listener.h"

#include <netdb.h>
#include <sys/stat.h>
#include <unistd.h>

static void accept_clients(void *argument)
{
    struct listener *listener = argument;
    struct server *server = listener->server;

    while (!listener->is_closing) {
        if (server->is_frozen || !listener->is_admitting) {
            wait_on(&server->thawed);
            continue;
        }
        if (!fd_wait(listener->fd, POLLIN, FOREVER) || server->is_frozen)
            continue;

        int fd = accept4(listener->fd, NULL, NULL, SOCK_CLOEXEC);
        if (fd >= 0) {
            server_accept(server, fd);
        } else if (errno != EAGAIN && errno != ECONNABORTED) {
            if (log_limit_allows(&server->client_log, viola_now()))
                log_warning("cannot accept a client: %m");
            viola_sleep(100 * VIOLA_MILLISECOND); /* out of descriptors: do not spin */
        }
    }
    listener->fiber = NULL;
    wake_all(&server->progress);
}

void listener_add(struct server *server, int fd, const char *address, const char *path)
{
    struct listener *listener = must_calloc(1, sizeof(*listener));

    *listener = (struct listener){.server = server, .address = address, .path = path, .fd = fd};
    listener->fiber = fiber_start(accept_clients, listener);
    list_append(&server->listeners, &listener->link);
}

struct binding {
    const struct address *address;
    bool may_be_absent;
    struct sockets *sockets;
};

/* Returns `fd_or_err` if that is an error, and otherwise `earlier_err`. */
static int keep(struct sockets *sockets, int fd_or_err, int earlier_err)
{
    if (fd_or_err < 0)
        return fd_or_err;
    sockets->fds[sockets->count++] = fd_or_err;
    return earlier_err;
}

static int bind_address(void *context, struct error *error)
{
    const struct binding *binding = context;
    const struct address *address = binding->address;
    struct sockets *sockets = binding->sockets;
    struct addrinfo hints = {.ai_flags = AI_PASSIVE, .ai_socktype = SOCK_STREAM}, *found = NULL;

    sockets->count = 0;
    if (address->path)
        return keep(sockets, listen_on_path(address->path, error), 0);

    int err = getaddrinfo(address->host, address->port, &hints, &found);
    if (err)
        return FAIL(error, EINVAL, "%s", gai_strerror(err));
    for (struct addrinfo *each = found; each && sockets->count < COUNT_OF(sockets->fds);
         each = each->ai_next) {
        bool is_repeat = false;

        for (struct addrinfo *earlier = found; earlier != each; earlier = earlier->ai_next)
            is_repeat |= earlier->ai_addrlen == each->ai_addrlen &&
                         memcmp(earlier->ai_addr, each->ai_addr, each->ai_addrlen) == 0;
        if (!is_repeat && err != -EADDRINUSE)
            err = keep(sockets,
                       listen_on(each->ai_addr, each->ai_addrlen, binding->may_be_absent, error),
                       err);
    }
    freeaddrinfo(found);
    /* A name may also have an address of a family that this host has turned off. */
    return sockets->count && (err == -EAFNOSUPPORT || err == -EADDRNOTAVAIL) ? 0 : err;
}

/* Whether a socket from systemd has the address's path or port. */
static bool stands_for(const struct listener *listener, const struct address *address)
{
    union socket_address bound = socket_end(listener->fd, false);

    if (listener->address || !bound.any.sa_family)
        return false;
    if (bound.any.sa_family == AF_UNIX)
        return address->path && strcmp(address->path, bound.local.sun_path) == 0;
    return address->port && strtol(address->port, NULL, 10) == ntohs(bound.six.sin6_port);
}

static bool is_open(const struct server *server, const struct address *address)
{
    list_for_each (struct listener, listener, &server->listeners)
        if (listener->address == address->text || stands_for(listener, address))
            return true;
    return false;
}

int sockets_bind(struct sockets *sockets, const struct address *address, bool is_before_network,
                 struct error *error)
{
    int err = offload_call(bind_address, &(struct binding){address, false, sockets}, error);

    if (err == -EADDRNOTAVAIL && is_before_network) {
        log_warning("%s is not an address of this host yet", address->text);
        err = offload_call(bind_address, &(struct binding){address, true, sockets}, error);
    }
    if (err)
        error_prefix(error, "cannot listen on %s", address->text);
    return err;
}

int listeners_open(struct server *server, const struct settings *settings, bool is_before_network,
                   struct error *error)
{
    int err = 0;

    for (size_t i = 0; !err && i < settings->address_count; i++) {
        const struct address *address = &settings->addresses[i];
        struct sockets sockets = {0};

        if (!is_open(server, address))
            err = sockets_bind(&sockets, address, is_before_network, error);
        for (size_t j = 0; j < sockets.count; j++)
            listener_add(server, sockets.fds[j], address->text, address->path);
    }
    return err;
}

static bool names_accounts(const struct config *config)
{
    for (size_t i = 0; i < config->export_count; i++)
        if (rules_have_kind(&config->exports[i].rules, RULE_USER) ||
            rules_have_kind(&config->exports[i].rules, RULE_GROUP) ||
            rules_have_kind(&config->exports[i].rules, RULE_ANYONE))
            return true;
    return false;
}

/* The users that `allow` names must be able to connect, and the daemon keeps the others out itself.
 * If it names none, a socket from systemd keeps the mode that its unit gives. */
static void set_mode(void *context)
{
    const struct listener *listener = context;
    bool is_for_all = names_accounts(&listener->server->graph->checked->config);
    struct sockaddr_un bound = socket_end(listener->fd, false).local;
    struct stat status;

    if (bound.sun_family != AF_UNIX || !(is_for_all || listener->address) ||
        lstat(bound.sun_path, &status) < 0 || !S_ISSOCK(status.st_mode))
        return;
    if (chmod(bound.sun_path, is_for_all ? SOCKET_MODE | S_IROTH | S_IWOTH : SOCKET_MODE) < 0)
        log_warning("cannot change who may connect to %s: %m", bound.sun_path);
}

/* Loading the config has checked its own addresses for this, but not the sockets from systemd. */
static void warn_if_exposed(const struct listener *listener)
{
    struct ip_address bound = ip_of_socket(listener->fd);

    if (bound.family && !ip_is_loopback(&bound) && listener->server->tls_mode == TLS_UNSET)
        log_warning(
            "the socket on %s serves only loopback; set 'tls-dir', 'tls-psk' or 'tls = off'",
            ip_format(&bound).text);
}

void listeners_admit(struct server *server)
{
    list_for_each (struct listener, listener, &server->listeners) {
        warn_if_exposed(listener);
        viola_offload(set_mode, listener);
        listener->is_admitting = true;
    }
    wake_all(&server->thawed);
}

static void close_socket(void *context)
{
    struct listener *listener = context;

    if (listener->path)
        unlink(listener->path);
    close(listener->fd);
}

void listeners_prune(struct server *server, const struct settings *settings)
{
    list_for_each (struct listener, listener, &server->listeners) {
        bool stays = settings && !listener->address;

        for (size_t i = 0; settings && i < settings->address_count; i++)
            stays |= settings->addresses[i].text == listener->address;
        if (stays)
            continue;
        listener->is_closing = true;
        fiber_wake(listener->fiber);
        while (listener->fiber)
            wait_on(&server->progress);
        viola_offload(close_socket, listener);
        list_remove(&server->listeners, &listener->link);
        free(listener);
    }
}
