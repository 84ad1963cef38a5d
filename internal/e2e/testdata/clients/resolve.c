// Prints the addresses of each name, of both families, or why it has none.
#include <netdb.h>
#include <stdio.h>

int main(int argc, char **argv) {
	for (int i = 1; i < argc; i++) {
		struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found = NULL;
		int failure = getaddrinfo(argv[i], NULL, &hints, &found);
		printf("%s:", argv[i]);
		if (failure)
			printf(" %s", gai_strerror(failure));
		for (; found; found = found->ai_next) {
			char text[64];
			getnameinfo(found->ai_addr, found->ai_addrlen, text, sizeof text, NULL, 0, NI_NUMERICHOST);
			printf(" %s", text);
		}
		printf("\n");
	}
	return 0;
}
