"""The paper and nothing else: the law, Theorem 1, the certificate."""
