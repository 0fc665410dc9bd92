/* listener.h: the server's listening sockets. These calls may wait. */
#pragma once

#include "export/server.h"

struct listener {
    struct link link;
    struct server *server;
    const char *address; /* as in the config, or NULL if only systemd asked for it */
    const char *path;    /* to unlink, or NULL */
    int fd;
    struct fiber *fiber;
    bool is_admitting; /* set once the config that asks for the socket is in force */
    bool is_closing;
};

/* The sockets for one address in the config. A host name can resolve to several. */
struct sockets {
    int fds[8];
    size_t count;
};

/* May give some sockets even if it fails. */
int sockets_bind(struct sockets *sockets, const struct address *address, bool is_before_network,
                 struct error *error);

/* Takes over a listening socket that does not block. */
void listener_add(struct server *server, int fd, const char *address, const char *path);

/* Listens on each address in the config that has no listener yet. */
int listeners_open(struct server *server, const struct settings *settings, bool is_before_network,
                   struct error *error);

/* Lets clients in on every listener, as the running config says. */
void listeners_admit(struct server *server);

/* Closes the listeners that are not in the config, or all if `settings` is NULL. */
void listeners_prune(struct server *server, const struct settings *settings);
