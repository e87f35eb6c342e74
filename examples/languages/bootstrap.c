/* A bootstrap filter for X_k = 0.8 X_(k-1) + N(0, 0.6²) from N(0, 1.2²), observed with N(0, 0.9²). */
#include <math.h>
#include <stdlib.h>

static double normal(void) {
    return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48());
}

/* Writes the mean after each observation, and returns the log-likelihood. */
double bootstrap(const double *y, int steps, int n, long seed, double *means) {
    double *x = malloc(3 * n * sizeof *x), *moved = x + n, *weights = x + 2 * n;
    double log_likelihood = 0;
    srand48(seed);
    for (int i = 0; i < n; i++) x[i] = 1.2 * normal();
    for (int k = 0; k < steps; k++) {
        double total = 0, sum = 0;
        for (int i = 0; i < n; i++) {
            moved[i] = 0.8 * x[i] + 0.6 * normal();
            weights[i] = exp(-pow((y[k] - moved[i]) / 0.9, 2) / 2) / (0.9 * sqrt(2 * M_PI));
            total += weights[i];
            sum += weights[i] * moved[i];
        }
        means[k] = sum / total;
        log_likelihood += log(total / n);
        double offset = drand48(), reached = weights[0];
        for (int i = 0, parent = 0; i < n; i++) {
            while (reached < (i + offset) * total / n && parent < n - 1) reached += weights[++parent];
            x[i] = moved[parent];
        }
    }
    free(x);
    return log_likelihood;
}
