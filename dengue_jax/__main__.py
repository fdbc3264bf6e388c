from dengue_jax.cli import main

main()
